import {byId, figure, html, percent, seconds, tableRows} from './dom.js';

const mostLines = 8;
let kinds = [], places = [], classes = [];

export function prepareForm(state) {
  kinds = state.kinds;
  classes = state.classes ?? [];
  places = [...new Set((state.sites ?? []).flatMap(site => [site.zone, site.name]))].filter(Boolean);
  if (!byId('edits').children.length) addEdit();
}

function suggest(kind) {
  const names = {scale: ['*', ...classes], objective: ['open_weight', 'background_weight', 'cost_price'], copy: []}[kind.name] ?? places;
  const suffix = kind.form.match(/[/=]/)?.[0] ?? '';
  byId('suggestions').replaceChildren(...names.map(name => html('option', {value: name + suffix})));
}

function addEdit() {
  const select = html('select', {'aria-label': 'Kind of edit'}, ...kinds.map(kind => html('option', {}, kind.name)));
  const input = html('input', {'aria-label': 'Edit', list: 'suggestions', autocomplete: 'off', spellcheck: 'false'});
  const remove = html('button', {type: 'button', 'aria-label': 'Remove this edit'}, '×'), help = html('small');
  const row = html('div', {class: 'edit'}, select, input, remove, help);
  select.onchange = () => ({form: input.placeholder, help: help.textContent} = kinds[select.selectedIndex]);
  select.onchange();
  input.onfocus = () => suggest(kinds[select.selectedIndex]);
  remove.onclick = () => row.remove();
  byId('edits').append(row);
}

function nameOf(bottleneck) {
  if (!bottleneck) return '–';
  if (bottleneck.zone) return `leaving share of ${bottleneck.zone}`;
  return bottleneck.site ? `${bottleneck.resource} at ${bottleneck.site}` : `link ${bottleneck.resource}`;
}

const abridge = items => items.length > mostLines ? [...items.slice(0, mostLines), `and ${items.length - mostLines} more`] : items;
const notice = text => html('p', {class: 'notice'}, text);
const bad = text => html('span', {class: 'bad'}, text);

function verdict({rebalanced_outcome: best, remedy, without_stranded: rest}) {
  if (rest) {
    const others = rest.response_time == null ? '' : ` The other classes fit, and respond in ${seconds(rest.response_time)}.`;
    return [notice(`Infeasible: no site is left that can run ${best.stranded_classes.join(', ')}.${others}`)];
  }
  if (best.max_load_factor == null) return [];
  let text = `Infeasible: ${percent(best.max_load_factor)} of the arrivals fit.`;
  if (remedy) {
    const servers = abridge(remedy.servers.map(added => `${added.add}${added.replicas > 1 ? ' per replica' : ''} to ${nameOf(added)}`)).join(', ');
    text += ` Add servers: ${servers}. With them the delay is ${seconds(remedy.outcome.delay)}.`;
  }
  return [notice(text)];
}

// utilizationRows lists the busiest of the resources that change.
function utilizationRows(plans, outcomes) {
  const resources = new Map();
  plans.forEach((plan, column) => {
    const note = (site, resource, cell, load) => {
      const key = JSON.stringify([site, resource]);
      const row = resources.get(key) ?? {low: load, high: load, cells: [nameOf({site, resource}), '–', '–', '–']};
      row.cells[column + 1] = cell;
      row.low = Math.min(row.low, load);
      row.high = Math.max(row.high, load);
      resources.set(key, row);
    };
    if (plan.max_load_factor != null) {
      const state = outcomes[column].stranded_classes.length ? 'lost' : 'full';
      for (const full of plan.bottlenecks) if (!full.zone) note(full.site, full.resource, bad(state), 1);
      return;
    }
    for (const site of [...plan.sites, {name: '', resources: plan.links}]) {
      for (const resource of site.resources) note(site.name, resource.name, percent(resource.utilization), resource.utilization);
    }
  });
  const weight = row => row.high + (row.high - row.low > 0.0005 ? 1 : 0);
  return [...resources.values()].sort((a, b) => weight(b) - weight(a)).slice(0, mostLines / 2).map(row => row.cells);
}

function present(answer) {
  const outcomes = [answer.baseline_outcome, answer.unbalanced_outcome, answer.rebalanced_outcome];
  const row = (label, cell) => [label, ...outcomes.map(cell)];
  const rows = [
    row('Delay', o => o.max_load_factor == null ? seconds(o.delay) : bad(`overloaded: ${percent(o.max_load_factor)} fits`)),
    row('Traffic moved', (o, column) => column ? percent(o.moved_share) : '–'),
    row('Bottleneck', o => nameOf(o.bottleneck)),
  ];
  if (outcomes.some(o => o.unrouted_rate > 0)) rows.splice(1, 0, row('Jobs with no site', o => o.unrouted_rate ? bad(`${figure(o.unrouted_rate)}/s`) : '0'));
  if (outcomes.some(o => o.broken_limits.length)) {
    rows.push(row('Limits broken', o => o.broken_limits.length ? bad(abridge(o.broken_limits.map(nameOf)).join(', ')) : 'none'));
  }
  for (const name of new Set(outcomes.flatMap(o => o.classes.map(c => c.name)))) {
    rows.push(row(`Class ${name}`, o => {
      const result = o.classes.find(c => c.name === name);
      return seconds(result?.rate ? result.response_time : null);
    }));
  }
  rows.push(...utilizationRows([answer.baseline, answer.unbalanced, answer.rebalanced], outcomes));
  return [
    ...verdict(answer),
    html('table', {}, ...tableRows(['', 'Today', 'Edited, same weights', 'Edited, rebalanced'], rows)),
    ...abridge(answer.warnings.map(warning => warning.message)).map(text => html('p', {class: 'hint'}, text)),
  ];
}

byId('add').onclick = addEdit;
byId('whatif').onsubmit = async event => {
  event.preventDefault();
  const edits = [...byId('edits').children].map(({children: [kind, text]}) => ({kind: kind.value, text: text.value})).filter(edit => edit.text);
  byId('ask').disabled = true;
  byId('answer').replaceChildren(html('p', {class: 'hint'}, 'Solving…'));
  try {
    const response = await fetch('api/whatif', {method: 'POST', headers: {'Content-Type': 'application/json'}, body: JSON.stringify(edits)});
    if (!response.ok) throw new Error((await response.text()).trim());
    byId('answer').replaceChildren(...present(await response.json()));
  } catch (error) {
    byId('answer').replaceChildren(notice(error.message));
  } finally {
    byId('ask').disabled = false;
  }
};
