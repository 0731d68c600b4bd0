import {byId, clock, figure, seconds, svg} from './dom.js';

const colours = ['#2b7fc4', '#e07b28', '#1f9e77', '#c4669c', '#8a6fd1', '#d1a416', '#3fb0cf', '#cf5151', '#7a9a2e', '#a1714a', '#5569d6', '#d98aa0', '#3d8c8c', '#8391a2'];

function shorten(text, most) {
  const letters = [...text];
  return letters.length > most ? `${letters.slice(0, most - 1).join('')}…` : text;
}

// drawFlows draws a band for each flow. Choosing a site or zone calls focus with its name.
export function drawFlows({origins = [], sites = [], bands = []}, focus) {
  const left = 170, right = 550, middle = 360, height = 440, gap = 16;
  if (!bands.length) {
    byId('flows').replaceChildren(svg('text', {x: middle, y: height / 2, 'text-anchor': 'middle', class: 'faint'}, 'No work is routed here.'));
    return;
  }
  const total = origins.reduce((sum, node) => sum + node.rate, 0);
  const scale = (height - gap * Math.max(origins.length, sites.length)) / total;
  const stack = nodes => {
    const space = (height - total * scale) / nodes.length;
    let y = -space / 2;
    return nodes.map(node => (y += space + node.rate * scale) - node.rate * scale);
  };
  const starts = stack(origins), ends = stack(sites);
  const colourOf = node => node.place ? colours[origins.findIndex(origin => origin.place === node.place)] : colours.at(-1);

  const drawNode = (node, y, isOrigin) => {
    const size = node.rate * scale;
    const group = svg('g', {class: 'node'},
      svg('title', {}, node.label),
      svg('rect', {x: isOrigin ? left - 8 : right, y, width: 8, height: Math.max(1, size), rx: 2, fill: colourOf(node) ?? colours.at(-1)}),
      svg('text', {x: isOrigin ? left - 14 : right + 14, y: y + size / 2 + 4, 'text-anchor': isOrigin ? 'end' : 'start'},
        shorten(node.label, 14), svg('tspan', {class: 'faint', dx: 6}, figure(node.rate))));
    if (node.place) {
      group.setAttribute('tabindex', 0);
      group.setAttribute('role', 'button');
      group.onclick = () => focus(node.place);
      group.onkeydown = event => event.key === 'Enter' && focus(node.place);
    }
    return group;
  };
  const nodes = [...origins.map((node, i) => drawNode(node, starts[i], true)), ...sites.map((node, i) => drawNode(node, ends[i], false))];

  const paths = bands.map(({from, to, rate}) => {
    const size = rate * scale, a = starts[from], b = ends[to], thick = Math.max(0.5, size);
    starts[from] += size;
    ends[to] += size;
    const d = `M${left} ${a}C${middle} ${a} ${middle} ${b} ${right} ${b}v${thick}C${middle} ${b + thick} ${middle} ${a + thick} ${left} ${a + thick}z`;
    return svg('path', {class: 'band', d, fill: colourOf(origins[from])}, svg('title', {}, `${origins[from].label} → ${sites[to].label}: ${figure(rate)} a second`));
  });
  const focused = byId('flows').querySelector(':focus title')?.textContent;
  byId('flows').replaceChildren(...paths, ...nodes);
  nodes.find(node => node.firstChild.textContent === focused)?.focus({preventScroll: true});
}

// An agent may report less often than the fleet is sampled, so only a longer silence breaks the measured line.
const longestBridge = {predicted: 0, measured: 30_000};

export function drawHistory(history = []) {
  const left = 58, right = 512, top = 10, bottom = 176;
  const highest = Math.max(0, ...history.flatMap(moment => [moment.predicted ?? 0, moment.measured ?? 0]));
  if (highest === 0) {
    byId('history').replaceChildren(svg('text', {x: 260, y: 100, 'text-anchor': 'middle', class: 'faint'}, 'Nothing is predicted or measured yet.'));
    return;
  }
  const unit = 10 ** Math.floor(Math.log10(highest / 4));
  const step = unit * [1, 2, 5, 10, 20].find(multiple => 4 * multiple * unit >= highest), steps = Math.ceil(highest / step);
  const last = Date.parse(history.at(-1).at), first = Math.min(Date.parse(history[0].at), last - 30_000);
  const x = time => left + (right - left) * (time - first) / (last - first);
  const y = value => bottom - (bottom - top) * value / (steps * step);

  const parts = [];
  for (let i = 0; i <= steps; i++) {
    parts.push(svg('path', {class: 'grid', d: `M${left} ${y(i * step)}H${right}`}),
      svg('text', {class: 'faint', x: left - 6, y: y(i * step) + 4, 'text-anchor': 'end'}, seconds(i * step)));
  }
  for (const [time, anchor] of [[first, 'start'], [(first + last) / 2, 'middle'], [last, 'end']]) {
    parts.push(svg('text', {class: 'faint', x: x(time), y: bottom + 18, 'text-anchor': anchor}, clock(time)));
  }
  for (const series of ['measured', 'predicted']) {
    let d = '', drawn = -Infinity, joined = false;
    for (const moment of history) {
      const time = Date.parse(moment.at);
      if (moment[series] == null) {
        joined &&= time - drawn <= longestBridge[series];
        continue;
      }
      d += `${joined ? 'L' : 'M'}${x(time)} ${y(moment[series])}h0`;
      drawn = time;
      joined = true;
    }
    parts.push(svg('path', {class: `line ${series}`, d}));
  }
  byId('history').replaceChildren(...parts);
}
