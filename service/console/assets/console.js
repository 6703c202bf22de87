// Forms are sent from here so that a refusal appears beside them, and an upload shows its progress.
"use strict";

function refuse(form, message) {
  let note = form.querySelector(".refused");
  if (!note) {
    note = Object.assign(document.createElement("p"), { className: "notice bad refused" });
    note.setAttribute("role", "alert");
    form.append(note);
  }
  note.textContent = message;
  note.scrollIntoView({ block: "nearest" });
}

function send(form) {
  const fields = new FormData(form);
  const bar = form.querySelector("progress");
  const request = new XMLHttpRequest();
  form.querySelector(".refused")?.remove();
  form.setAttribute("aria-busy", "true");
  request.open("POST", form.getAttribute("action"));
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
    if (bar) form.reset();
    refuse(form, request.response?.detail ?? "The service did not answer. Try again.");
  };
  request.send(bar ? fields : new URLSearchParams(fields));
}

document.addEventListener("submit", (event) => {
  const form = event.target;
  if (form.method !== "post") return;
  event.preventDefault();
  if (form.hasAttribute("aria-busy")) return;
  if (!form.dataset.confirm || confirm(form.dataset.confirm)) send(form);
});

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
