// What the reader has chosen to see. It lives in the URL, so that reload, Back and a shared link keep the place.

export const TABS = { overview: "Overview", history: "History", health: "Cell health", events: "Events" };
export const DEFAULT_RANGE_S = 3600;
export const MAX_CHOSEN_CELLS = 4;
const [MIN_RANGE_S, MAX_RANGE_S] = [10, 3650 * 86_400];
const LATEST_UNIX_S = 1e10;

export const boundedRangeS = (rangeS) => Math.round(Math.max(MIN_RANGE_S, Math.min(MAX_RANGE_S, rangeS)));

// A value that makes no sense gives way to the default. An `endS` of null follows the present.
export function currentView() {
  const query = new URLSearchParams(location.search);
  const [rangeS, endS] = [Number(query.get("range_s")), Number(query.get("to_unix_s"))];
  const cells = (query.get("cells") ?? "").split(",").map(Number).filter((cell) => Number.isInteger(cell) && cell > 0);
  return {
    pack: query.get("pack"),
    tab: Object.hasOwn(TABS, query.get("tab")) ? query.get("tab") : "overview",
    rangeS: rangeS > 0 ? boundedRangeS(rangeS) : DEFAULT_RANGE_S,
    endS: endS > 0 && endS <= LATEST_UNIX_S ? endS : null,
    cells: [...new Set(cells)].slice(-MAX_CHOSEN_CELLS),
  };
}

export function linkTo(changes) {
  const { pack, tab, rangeS, endS, cells } = { ...currentView(), ...changes };
  const parameters = {
    pack,
    tab: tab !== "overview" && tab,
    range_s: rangeS !== DEFAULT_RANGE_S && boundedRangeS(rangeS),
    to_unix_s: endS && Math.round(endS),
    cells: cells.join(),
  };
  const url = new URL(location.pathname, location.origin);
  url.search = new URLSearchParams(Object.entries(parameters).filter(([, value]) => value));
  return url.href;
}

export const go = (changes) => visit(linkTo(changes));

function visit(url) {
  if (url !== location.href) history.pushState(null, "", url);
  dispatchEvent(new PopStateEvent("popstate"));
}

// Links to another view are real links, which can be copied or opened in a new tab. A plain click needs no reload.
export function followView(onChange) {
  addEventListener("popstate", onChange);
  addEventListener("click", (click) => {
    const link = click.target.closest("nav a");
    if (!link || click.ctrlKey || click.metaKey || click.shiftKey || click.altKey) return;
    click.preventDefault();
    visit(link.href);
  });
}
