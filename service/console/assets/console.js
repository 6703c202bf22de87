// Forms are sent from here so that a refusal appears beside them, and an upload shows its progress.
"use strict";

function forgetRefusal(form) {
  form.querySelector(".refused")?.remove();
  for (const control of form.querySelectorAll("[aria-invalid]")) {
    control.removeAttribute("aria-invalid");
    control.removeAttribute("aria-describedby");
  }
}

// The message stands after the first of its controls that the form shows, or else at the form's end.
function refuse(form, message, names = []) {
  const note = Object.assign(document.createElement("p"), { className: "notice bad refused", textContent: message });
  note.id = `refused-${[...document.forms].indexOf(form)}`;
  note.setAttribute("role", "alert");
  const shown = [...form.elements].filter((each) => each.type !== "hidden");
  const control = names.map((name) => shown.find((each) => each.name === name)).find(Boolean);
  if (control) {
    control.closest("details")?.setAttribute("open", "");
    control.setAttribute("aria-invalid", "true");
    control.setAttribute("aria-describedby", note.id);
    (control.closest("label") ?? control).after(note);
    control.focus();
  } else form.append(note);
  note.scrollIntoView({ block: "nearest" });
}

function send(form, button, agreed) {
  const fields = new FormData(form, button);
  const bar = form.querySelector("progress");
  const request = new XMLHttpRequest();
  if (agreed) fields.set("agreed", agreed);
  forgetRefusal(form);
  form.setAttribute("aria-busy", "true");
  request.open("POST", button?.getAttribute("formaction") ?? form.getAttribute("action"));
  request.setRequestHeader("X-Console", "1");
  request.responseType = "json";
  if (bar) {
    // Once the file is there, the bar runs on with no value while the server reads it.
    request.upload.onprogress = (event) => (bar.value = event.loaded / event.total);
    request.upload.onload = () => bar.removeAttribute("value");
  }
  request.onloadend = () => {
    if (request.status === 204) return location.assign(request.getResponseHeader("Location"));
    if (request.status === 401 && !form.elements.key) return location.reload();
    form.removeAttribute("aria-busy");
    const answer = request.response ?? { detail: "The service did not answer. Try again." };
    if (answer.told) {
      alert(answer.told);
      return location.assign(answer.location);
    }
    if (answer.question) return confirm(answer.question) && send(form, button, answer.agreed);
    if (bar) form.reset();
    refuse(form, answer.detail, answer.controls);
  };
  request.send(bar ? fields : new URLSearchParams(fields));
}

document.addEventListener("submit", (event) => {
  const form = event.target;
  if (form.method !== "post") return;
  event.preventDefault();
  if (!form.hasAttribute("aria-busy")) send(form, event.submitter);
});

document.querySelector("[data-print]")?.addEventListener("click", () => print());

// The back button brings a page back as it was left.
addEventListener("pageshow", () => {
  for (const form of document.querySelectorAll("form[aria-busy]")) form.removeAttribute("aria-busy");
});

for (const zone of document.querySelectorAll(".drop")) {
  const input = zone.querySelector("input[type=file]");
  input.addEventListener("change", () => {
    if (!input.files.length) return;
    input.form.elements.file_name.value = input.files[0].name;
    input.form.requestSubmit();
  });
  zone.addEventListener("dragover", (event) => {
    event.preventDefault();
    zone.classList.add("over");
  });
  zone.addEventListener("dragleave", () => zone.classList.remove("over"));
  zone.addEventListener("drop", (event) => {
    event.preventDefault();
    zone.classList.remove("over");
    input.files = event.dataTransfer.files;
    input.dispatchEvent(new Event("change"));
  });
}

async function follow(panel) {
  try {
    const response = await fetch(panel.dataset.progress);
    const job = await response.json();
    if (response.ok) {
      const doing = `${job.stage}, ${Math.round(100 * job.fraction)}%`;
      panel.querySelector("progress").value = job.fraction;
      panel.querySelector("output").value = job.ended ? "preparing the page" : doing;
    }
    if (job.ended || (!response.ok && response.status < 500)) return location.reload();
  } catch {
    panel.querySelector("output").value = "waiting for the service to answer";
  }
  setTimeout(follow, 400, panel);
}

document.querySelectorAll("[data-progress]").forEach(follow);
