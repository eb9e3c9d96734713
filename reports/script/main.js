// Brings each section of the page to life, and follows links to events.

/** @type {Map<string, Viewer>} */
const viewers = new Map();

for (const section of document.querySelectorAll("section")) {
  const copy = section.querySelector(".copy");
  copy?.addEventListener("click", () => {
    const command = part(section, ".command code");
    // If the clipboard is closed to the page, the selection is left for the reader to copy.
    getSelection()?.selectAllChildren(command);
    navigator.clipboard?.writeText(command.textContent ?? "").then(() => copy.replaceChildren("Copied"), () => {});
  });
  const data = section.querySelector("script")?.textContent;
  if (data) {
    const trace = readTrace(data);
    part(section, ".picture").append(...drawPicture(trace));
    part(section, ".plots").append(...drawPlots(trace));
    viewers.set(section.id, new Viewer(section, trace));
  }
}

function followLink() {
  const [id, event] = location.hash.slice(1).split("/");
  const viewer = viewers.get(id);
  if (viewer && event) {
    viewer.select(Number(event));
    viewer.element.scrollIntoView({ block: "nearest" });
  }
}

addEventListener("hashchange", followLink);
addEventListener("beforeprint", () => document.querySelector("details")?.setAttribute("open", ""));
followLink();
