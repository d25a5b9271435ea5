// Text from the broker reaches the page only through these, and so only as text.

export const byId = (id) => document.getElementById(id);

export const fromTemplate = (id) => byId(id).content.firstElementChild.cloneNode(true);

export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export function setAttributes(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (element.getAttribute(name) !== String(value)) element.setAttribute(name, value);
  }
}

/** Give each `data-text="key"` under the root its text. */
export function fill(root, texts) {
  for (const [key, text] of Object.entries(texts)) setText(root.querySelector(`[data-text="${key}"]`), text);
}

/** Keep one child for each item. Children are reused, so that focus, selection and clicks survive an update. */
export function syncChildren(parent, items, { key, create, update }) {
  const keys = new Set(items.map(key));
  for (const child of [...parent.children]) if (!keys.has(child.dataset.key)) child.remove();
  const children = new Map([...parent.children].map((child) => [child.dataset.key, child]));
  let next = parent.firstElementChild;
  for (const item of items) {
    const child = children.get(key(item)) ?? create(item);
    setAttributes(child, { "data-key": key(item) });
    if (child === next) next = next.nextElementSibling;
    else parent.insertBefore(child, next);
    update(child, item);
  }
}

/** A row of buttons, one of them pressed. `choices` are `[value, label]` pairs of strings. */
export function showChoices(parent, choices, chosen, onChoose) {
  syncChildren(parent, choices, {
    key: ([value]) => value,
    create: ([value]) => Object.assign(document.createElement("button"), { onclick: () => onChoose(value) }),
    update(button, [value, label]) {
      setText(button, label);
      setAttributes(button, { "aria-pressed": value === chosen });
    },
  });
}

/** A search box that follows `text`. One that has it already is left alone, and so keeps its caret. */
export function showSearch(input, text, onSearch) {
  if (input.value !== text) input.value = text;
  input.oninput = () => onSearch(input.value);
}
