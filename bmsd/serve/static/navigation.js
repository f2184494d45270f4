// The links to each pack and tab, and which parts of the page a tab shows.

import { byId, element, fill, setText } from "./dom.js";
import { TABS, linkTo } from "./view.js";

export function showNavigation(view, packNames) {
  const packs = packNames.length > 1 ? packNames : [];
  showLinks("packs", packs.map((pack) => [pack, pack === view.pack, pack === view.pack ? {} : { pack, cells: [] }]));
  showLinks("tabs", Object.entries(TABS).map(([tab, title]) => [title, tab === view.tab, { tab }]));
  for (const part of document.querySelectorAll("[data-tabs]")) part.hidden = !part.dataset.tabs.includes(view.tab);
}

function showLinks(id, links) {
  fill(byId(id), links, () => element("a"), (link, [title, isCurrent, changes]) => {
    setText(link, title);
    link.href = linkTo(changes);
    link.ariaCurrent = isCurrent ? "page" : null;
  });
}
