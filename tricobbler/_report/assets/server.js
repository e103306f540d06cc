// The way to `tricobbler ui`. Every address carries the token that the page itself was opened with.

const query = new URLSearchParams(location.search);
const address = (path, fields = {}) => `${path}?${new URLSearchParams({ token: query.get("token"), ...fields })}`;
const link = (fields, ...children) => el("a", { href: address("/", fields) }, children);
const notice = el("p.notice", { role: "alert", hidden: "" });
document.body.prepend(notice);

async function ask(path, fields, options) {
  const response = await fetch(address(path, fields), options).catch(() => {
    throw new Error("The server has ended, so this page is no longer live. Start `tricobbler ui` again.");
  });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

// Calls `work` again and again. It says how many seconds may pass before the next call.
function keepUp(work) {
  let timer, isBusy = false, isWanted = false;
  async function round() {
    clearTimeout(timer);
    isWanted = isBusy;
    if (isBusy) return;
    isBusy = true;
    let seconds = 3;
    try {
      seconds = await work();
      notice.hidden = true;
    } catch (error) {
      fill(notice, error.message).hidden = false;
    }
    isBusy = false;
    timer = setTimeout(round, isWanted ? 0 : (document.hidden ? 5 : seconds) * 1000);
  }
  document.addEventListener("visibilitychange", round);
  round();
  return round;
}

// The theme holds from page to page.
function keepTheme() {
  const root = document.documentElement;
  if (localStorage.theme && localStorage.theme !== root.dataset.theme) byId("theme").click();
  byId("theme").addEventListener("click", () => { localStorage.theme = root.dataset.theme; });
}

// For the pages that show no single run.
function takeOverPage() {
  byId("workspace").hidden = true;
  byId("extra").hidden = false;
  setUpTheme();
  keepTheme();
  return JSON.parse(byId("data").textContent);
}
