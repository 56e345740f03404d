// Keep the page of an open task current.
async function follow() {
  const shown = document.getElementById("download-task");
  if (!shown.hasAttribute("data-open")) return;
  try {
    const page = await (await fetch(location.href)).text();
    const fresh = new DOMParser().parseFromString(page, "text/html").getElementById(shown.id);
    // Replacing the buttons in the middle of a click would lose it.
    if (fresh && !shown.matches(":active")) shown.replaceWith(fresh);
  } finally {
    setTimeout(follow, 1500);
  }
}
setTimeout(follow, 500);
