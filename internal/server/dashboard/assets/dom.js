// Elements are built here and nowhere parsed, so a name can only ever be text.

export const byId = id => document.getElementById(id);

function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

export const html = (tag, attributes = {}, ...children) => build(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  build(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);

export const tableRows = (header, rows) => [
  html('tr', {}, ...header.map(name => html('th', {scope: 'col'}, name))),
  ...rows.map(cells => html('tr', {}, ...cells.map(cell => html('td', typeof cell === 'string' ? {title: cell} : {}, cell)))),
];

const none = '–';

export const figure = x => x >= 1000 ? Math.round(x).toLocaleString('en') : String(Number(x.toPrecision(3)));

export const percent = share => share == null ? none : `${(100 * share).toFixed(1)}%`;

export function seconds(time) {
  if (time == null) return none;
  return time > 0 && time < 1 ? `${figure(1000 * time)} ms` : `${figure(time)} s`;
}

export function age(time) {
  if (time < 120) return `${Math.max(0, Math.round(time))} s ago`;
  return time < 7200 ? `${Math.round(time / 60)} min ago` : `${Math.round(time / 3600)} h ago`;
}

export const clock = time => new Date(time).toLocaleTimeString('en-GB');

export function heat(share) {
  if (share == null) return 'unknown';
  return share >= 0.9 ? 'hot' : share >= 0.75 ? 'warm' : share >= 0.5 ? 'mild' : 'cool';
}

export function bar(share) {
  if (share == null) return none;
  const filled = html('span', {class: `bar ${heat(share)}`});
  filled.style.setProperty('--share', percent(share));
  return html('span', {}, filled, percent(share));
}
