// Making the document look like a description of it. Nodes that can stay do, and so do focus and selection.

/**
 * @typedef {{tag: string, props: Record<string, unknown>, children: Child[]}} View
 * @typedef {View | string} Child A string is always text.
 */

/** @type {WeakMap<Node, View>} What each element was last made to look like. */
const shown = new WeakMap();

/**
 * @param {string} tag
 * @param {Record<string, unknown>} props Attributes, handlers such as `onclick`, and a `key` that tells it from others in its place.
 * @param {(Child | false | null | undefined)[]} children One that is absent keeps its place.
 * @returns {View}
 */
export function h(tag, props, ...children) {
  return { tag, props, children: children.map((child) => child || "") };
}

/**
 * @param {Node} parent
 * @param {Child[]} children
 */
export function render(parent, children) {
  children.forEach((child, index) => {
    const node = parent.childNodes[index];
    if (typeof child === "string" && node instanceof Text) {
      // Setting all of it would end a selection.
      if (child.startsWith(node.data)) node.appendData(child.slice(node.data.length));
      else node.data = child;
      return;
    }
    const old = node && shown.get(node);
    const stays = typeof child !== "string" && old?.tag === child.tag && old.props.key === child.props.key;
    const next = stays ? node : typeof child === "string" ? new Text(child) : document.createElement(child.tag);
    if (!stays) parent.insertBefore(next, node ?? null);
    if (!stays) node?.remove();
    if (typeof child === "string" || child === old || !(next instanceof HTMLElement)) return;
    update(next, stays ? old.props : {}, child.props);
    render(next, child.children);
    shown.set(next, child);
    if (!stays && child.props.autofocus) next.focus();
  });
  while (parent.childNodes.length > children.length) parent.lastChild?.remove();
}

/**
 * @param {HTMLElement} element
 * @param {View["props"]} old
 * @param {View["props"]} props
 */
function update(element, old, props) {
  for (const name of Object.keys({ ...old, ...props })) {
    const value = props[name] ?? null;
    if (name.startsWith("on") || (name === "value" && element instanceof HTMLTextAreaElement)) {
      if (Reflect.get(element, name) !== value) Reflect.set(element, name, value);
    } else if (name !== "key" && props[name] !== old[name]) {
      if (value === null || value === false) element.removeAttribute(name);
      else element.setAttribute(name, value === true ? "" : String(value));
    }
  }
}

/**
 * @param {string} html What the server has made of Markdown. Nothing in it runs.
 * @returns {Child[]}
 */
export function parse(html) {
  /** @type {(node: Node) => Child} */
  const describe = (node) => {
    if (!(node instanceof Element)) return node.textContent ?? "";
    const props = Object.fromEntries([...node.attributes].map(({ name, value }) => [name, value]));
    const link = node.localName === "a" && { target: "_blank", rel: "noreferrer" };
    return h(node.localName, { ...props, ...link }, ...[...node.childNodes].map(describe));
  };
  return [...new DOMParser().parseFromString(html, "text/html").body.childNodes].map(describe);
}
