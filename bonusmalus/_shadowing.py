"""Finds out whether a user's own `core`, `service` or `migrations` is imported in place of ours."""

import sys
import warnings
from importlib.util import find_spec
from pathlib import Path

_HOME = Path(__file__).resolve().parents[1]


def check_packages() -> None:
    """Stop if a needed package is shadowed. `fit` and `renew` need only `core`, so the others only warn."""
    faults = {name: fault for name in ("core", "service", "migrations") if (fault := _fault(name))}
    if not faults:
        return
    message = " ".join(faults.values())
    if sys.argv and Path(sys.argv[0]).stem == "bonusmalus":
        sys.exit(f"bonusmalus: {message}")
    if "core" in faults:
        raise ImportError(message, name="core")
    warnings.warn(f"{message} `fit` and `renew` work all the same.", stacklevel=3)


def _fault(name: str) -> str | None:
    """What is wrong with the package of this name, and the remedy. It imports nothing."""
    ours, found = _HOME / name / "__init__.py", _location(name)
    if found is not None and found != str(ours.resolve()):
        return (
            f"Another `{name}` ({found}) shadows the `{name}` package of bonusmalus ({ours.parent}). "
            "Rename yours or move it into a package of your own, or else keep its folder off Python's path: "
            "run from another folder, and leave it out of PYTHONPATH."
        )
    # Installers let one distribution overwrite the files of another. Each of our three names the product.
    if found is None or (ours.is_file() and b"bonusmalus" not in ours.read_bytes()):
        return (
            f"Another package named `{name}` has replaced or removed that of bonusmalus ({ours.parent}). "
            "Install bonusmalus again, in a virtual environment of its own."
        )
    return None


def _location(name: str) -> str | None:
    """Where `import name` gets its module from."""
    if (module := sys.modules.get(name)) is not None:
        file = getattr(module, "__file__", None)
        return str(Path(file).resolve()) if file else "already imported"
    spec = find_spec(name)
    return str(Path(spec.origin).resolve()) if spec and spec.origin else None
