"""Deleting from S3 for good. s3fs ignores the keys that a deletion refuses, and leaves versions behind."""

import re
from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any, NamedTuple

_KEYS_AT_ONCE = 1000  # S3's limit


class _Version(NamedTuple):
    key: str
    id: str | None  # None if versions cannot be listed
    is_current: bool  # it is what a reader of the key gets


def require_package() -> None:
    if find_spec("s3fs") is None:
        raise ImportError("S3 needs the extra `s3`, which is not installed: pip install '.[s3]'")


def _listed_versions(system: Any, bucket: str, prefix: str) -> Iterator[_Version]:
    after: dict[str, str] = {}
    while True:
        page = system.call_s3("list_object_versions", Bucket=bucket, Prefix=prefix, **after)
        yield from (
            _Version(each["Key"], each["VersionId"], each["IsLatest"]) for each in page.get("Versions", ())
        )
        yield from (_Version(each["Key"], each["VersionId"], False) for each in page.get("DeleteMarkers", ()))
        if not page.get("IsTruncated"):
            return
        after = {
            name: page[f"Next{name}"] for name in ("KeyMarker", "VersionIdMarker") if page.get(f"Next{name}")
        }


def _versions(system: Any, path: str) -> tuple[str, list[_Version]]:
    """The bucket, and all that it keeps of a file or a folder."""
    bucket, _, key = path.partition("/")
    try:
        found = list(_listed_versions(system, bucket, key))
    except OSError as error:
        code = getattr(error.__cause__, "response", {}).get("Error", {}).get("Code")
        if code not in ("AccessDenied", "NotImplemented"):
            raise
        # That is harmless if the bucket has no versions, which each object tells.
        found = [_Version(name.partition("/")[2], None, True) for name in system.find(path)]
        for each in found:
            if system.call_s3("head_object", Bucket=bucket, Key=each.key).get("VersionId", "null") != "null":
                raise PermissionError(f"{each.key} has versions, which need s3:ListBucketVersions") from error
    return bucket, [each for each in found if not key or each.key == key or each.key.startswith(f"{key}/")]


def _delete(system: Any, bucket: str, versions: list[_Version]) -> None:
    """Deletes these, or raises with the first that S3 refused."""
    for start in range(0, len(versions), _KEYS_AT_ONCE):
        chosen = versions[start : start + _KEYS_AT_ONCE]
        objects = [{"Key": each.key} | ({"VersionId": each.id} if each.id else {}) for each in chosen]
        answer = system.call_s3("delete_objects", Bucket=bucket, Delete={"Objects": objects})
        system.invalidate_cache()
        for refusal in answer.get("Errors", ()):
            version = f", version {refusal['VersionId']}," if refusal.get("VersionId") else ""
            raise PermissionError(f"{refusal.get('Key')}{version} was not deleted ({refusal.get('Code')})")


def remove(system: Any, path: str) -> None:
    """Deletes a file or a folder, with all its versions."""
    bucket, versions = _versions(system, path)
    if versions and all(each.id == "null" and each.is_current for each in versions):
        # Naming a version takes a right of its own, which a bucket that has none should not need.
        _delete(system, bucket, [each._replace(id=None) for each in versions])
        bucket, versions = _versions(system, path)  # some are left if versioning was switched on later
    _delete(system, bucket, versions)


def remove_old_versions(system: Any, root: str, folders: re.Pattern[str]) -> None:
    """Deletes all but the current version of each file, in the folders of `root` whose names match."""
    bucket, versions = _versions(system, root)
    depth = root.count("/")
    old = [each for each in versions if not each.is_current]
    _delete(system, bucket, [each for each in old if folders.fullmatch(each.key.split("/")[depth])])
