// Small tools for the page. Text goes in only by textContent, so no name can become markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, className = "", text = "") {
  return Object.assign(document.createElement(tag), { className, textContent: text });
}

// Unchanged text is left alone, which keeps a selection and keeps screen readers quiet.
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

// One child for each item. Children are reused, so focus and hover survive an update.
export function fill(parent, items, create, update) {
  while (parent.children.length > items.length) parent.lastChild.remove();
  items.forEach((item, index) => update(parent.children[index] ?? parent.appendChild(create()), item));
}

export function holding(parent, ...children) {
  parent.append(...children);
  return parent;
}

export async function get(path, parameters = {}) {
  const response = await fetch(`${path}?${new URLSearchParams(parameters)}`, { signal: AbortSignal.timeout(30_000) });
  if (response.ok) return response;
  const refusal = await response.json().catch(() => ({}));
  throw new Error(refusal.error ?? `HTTP status ${response.status}`);
}
