import {age, bar, byId, figure, heat, html, percent, tableRows} from './dom.js';

const pageSize = 12;
let sites = [], shown = pageSize;

export const loadOf = site => (site.predicted ?? site.measured) == null ? null : Math.max(site.predicted ?? 0, site.measured ?? 0);

const byName = new Intl.Collator('en', {numeric: true}).compare;
const orders = {
  busy: (a, b) => loadOf(b) - loadOf(a),
  stale: (a, b) => (b.age ?? -1) - (a.age ?? -1),
  name: (a, b) => byName(a.name, b.name),
};

const stateOf = site => site.down ? 'down' : site.agent === 'declared' ? 'no agent' : site.agent;

function agentOf(site) {
  const text = site.age == null ? stateOf(site) : `${stateOf(site)}, ${age(site.age)}`;
  return html('span', {class: `agent ${site.down || site.agent === 'silent' ? 'bad' : site.agent}`}, text);
}

export function showSites(latest = sites) {
  sites = latest;
  const wanted = byId('filter').value.toLowerCase();
  const matching = sites.filter(site => [site.name, site.zone, stateOf(site)].some(text => text.toLowerCase().includes(wanted)));
  matching.sort(orders[byId('order').value]);

  const map = document.createDocumentFragment();
  byId('overview').hidden = sites.length <= pageSize;
  for (const site of matching) {
    map.append(html('i', {class: `${heat(loadOf(site))} ${site.agent}`, title: `${site.name}: ${percent(loadOf(site))}`, 'data-site': site.name}));
  }
  byId('map').replaceChildren(map);
  byId('sites').replaceChildren(...tableRows(['Site', 'Zone', 'Tasks/s', 'Busiest', 'Predicted', 'Measured', 'Agent'],
    matching.slice(0, shown).map(site => [site.name, site.zone, figure(site.rate), site.resource, bar(site.predicted), bar(site.measured), agentOf(site)])));
  byId('more').hidden = matching.length <= shown;
  byId('more').textContent = `Show more (${figure(matching.length - shown)} left)`;
}

function startOver() {
  shown = pageSize;
  showSites();
}

byId('filter').oninput = byId('order').onchange = startOver;
byId('more').onclick = () => {
  shown += 50;
  showSites();
};
byId('map').onclick = ({target}) => {
  byId('filter').value = target.dataset.site ?? byId('filter').value;
  startOver();
};
