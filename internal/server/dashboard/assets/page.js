import {drawFlows, drawHistory} from './charts.js';
import {age, byId, clock, figure, html, percent, seconds} from './dom.js';
import {loadOf, showSites} from './sites.js';
import {prepareForm} from './whatif.js';

const period = 2000, patience = 15_000;
let place = '', listedClasses, timer, requests = 0;

function showFigures({sites = [], changes = [], classes = [], ...state}) {
  const card = (label, value, detail, isBad) =>
    html('div', {}, html('dt', {}, label), html('dd', {class: isBad ? 'bad' : ''}, value), html('dd', {title: detail}, detail));
  const count = agent => sites.filter(site => site.agent === agent).length;
  const busiest = sites.reduce((most, site) => loadOf(site) > (most ? loadOf(most) : 0) ? site : most, null);
  const table = changes[0];
  byId('figures').replaceChildren(
    state.max_load_factor == null
      ? card('Predicted delay', seconds(state.delay), 'all work, network included')
      : card('Predicted delay', 'Overloaded', `the table carries ${percent(state.max_load_factor)} of the load`, true),
    card('Arrivals', `${figure(state.rate)}/s`, `in ${classes.length} ${classes.length === 1 ? 'class' : 'classes'}`),
    card('Highest utilization', percent(busiest && loadOf(busiest)), busiest ? `${busiest.resource} at ${busiest.name}` : '', busiest && loadOf(busiest) >= 0.9),
    card('Agents reporting', `${figure(count('reporting'))} of ${figure(sites.length)}`, `${count('silent')} silent, ${count('declared')} never heard`, count('silent') > 0),
    card('Table', table ? `#${table.generation}` : 'None', table ? `published ${age((Date.parse(state.at) - Date.parse(table.at)) / 1000)}` : ''));
}

function showNotices({waiting, warnings = [], warning_count: count}) {
  byId('waiting').hidden = !waiting;
  byId('waiting').textContent = waiting;
  const [summary, list] = byId('warnings').children;
  byId('warnings').hidden = !count;
  summary.textContent = `${count} ${count === 1 ? 'warning' : 'warnings'}: ${warnings[0]}`;
  list.replaceChildren(...warnings.map(text => html('li', {}, text)));
  if (count > warnings.length) list.append(html('li', {}, `and ${count - warnings.length} more, which sluice status lists`));
}

function showChanges({changes = [], decision}) {
  byId('changes').replaceChildren(...changes.map(change =>
    html('li', {}, html('time', {datetime: change.at}, `${clock(change.at)} #${change.generation}`), change.reason)));
  byId('decision').textContent = decision && `Latest round: ${decision}`;
}

// Replacing the options would close the menu under the pointer, so that happens only when they change.
function showClasses(classes = []) {
  if (listedClasses === JSON.stringify(classes)) return;
  listedClasses = JSON.stringify(classes);
  const chosen = byId('class').value;
  byId('class').replaceChildren(html('option', {value: ''}, 'All classes'), ...classes.map(name => html('option', {value: name}, name)));
  byId('class').value = classes.includes(chosen) ? chosen : '';
}

function focusOn(chosen) {
  place = chosen;
  byId('unfocus').hidden = !place;
  byId('unfocus').textContent = `× ${place}`;
  refresh();
}

function show(state) {
  showNotices(state);
  showFigures(state);
  showClasses(state.classes);
  drawFlows(state.flows, focusOn);
  drawHistory(state.history);
  showChanges(state);
  showSites(state.sites ?? []);
  prepareForm(state);
}

async function fetchState() {
  const query = new URLSearchParams({class: byId('class').value, place});
  const response = await fetch(`api/state?${query}`, {signal: AbortSignal.timeout(patience)});
  return response.ok ? response.json() : null;
}

async function refresh() {
  clearTimeout(timer);
  const request = ++requests;
  const state = await fetchState().catch(() => null);
  if (request !== requests) return;
  timer = setTimeout(refresh, period);
  document.body.classList.toggle('stale', !state);
  byId('connection').classList.toggle('bad', !state);
  byId('connection').textContent = !state ? 'The optimizer does not answer: these figures are old' : state.at ? `As of ${clock(state.at)}` : 'Starting…';
  if (state) show(state);
}

byId('class').onchange = refresh;
byId('unfocus').onclick = () => focusOn('');
refresh();
