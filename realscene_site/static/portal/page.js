// What every page shares: copy buttons and tabs.

async function copy(button) {
  const code = button.parentElement.querySelector("code");
  // The clipboard API is missing on plain HTTP, which is common on inner networks.
  if (navigator.clipboard) {
    await navigator.clipboard.writeText(code.textContent);
  } else {
    getSelection().selectAllChildren(code);
    document.execCommand("copy");
    getSelection().removeAllRanges();
  }
  const icon = button.querySelector("use");
  icon.setAttribute("href", "#icon-tick");
  setTimeout(() => icon.setAttribute("href", "#icon-copy"), 1200);
}

function choose(chosen) {
  for (const tab of chosen.parentElement.children) {
    tab.setAttribute("aria-selected", tab === chosen);
    document.getElementById(tab.getAttribute("aria-controls")).hidden = tab !== chosen;
  }
}

for (const button of document.querySelectorAll(".copy")) button.onclick = () => copy(button);
for (const tab of document.querySelectorAll("[role=tab]")) tab.onclick = () => choose(tab);
