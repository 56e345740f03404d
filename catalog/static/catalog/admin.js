// Copy buttons, and the live progress of a job.

const POLL_MILLISECONDS = 600;

for (const button of document.querySelectorAll(".copy button")) {
  const label = button.textContent;
  button.addEventListener("click", () => {
    // The clipboard API exists only under HTTPS, which many intranets lack.
    getSelection().selectAllChildren(button.previousElementSibling);
    document.execCommand("copy");
    button.textContent = button.dataset.copied;
    setTimeout(() => (button.textContent = label), 1500);
  });
}

function show(panel, job) {
  const badge = panel.querySelector(".badge");
  badge.className = `badge ${job.status}`;
  badge.textContent = job.label;
  panel.querySelector(".job-message").textContent = job.message;
  panel.querySelector("progress").value = job.percent;
  const log = panel.querySelector("pre");
  if (log.textContent !== job.log) {
    log.textContent = job.log;
    log.scrollTop = log.scrollHeight;
  }
}

async function follow(panel) {
  for (;;) {
    await new Promise((resume) => setTimeout(resume, POLL_MILLISECONDS));
    const response = await fetch(panel.dataset.progress).catch(() => null);
    if (!response || response.status >= 500) continue;
    const job = response.ok && !response.redirected ? await response.json() : null;
    if (!job?.open) return location.replace(location.href.split("#")[0]);
    show(panel, job);
  }
}

document.querySelectorAll("[data-progress]").forEach(follow);
