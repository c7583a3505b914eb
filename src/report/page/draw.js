'use strict';
// Names only ever become text nodes, never markup.
const byId = id => document.getElementById(id);
const data = JSON.parse(byId('data').textContent);
const {report, words} = data;
const [HELD, HIT, WASTED, MISSED, TREND] = words.titles;
const LATE = 'Came after it was first needed';
const last = report.boots.at(-1);

function fill(node, attributes, children) {
  for (const name in attributes) node.setAttribute(name, attributes[name]);
  node.append(...children);
  return node;
}
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);
const remark = text => html('p', {class: 'muted'}, text);
const withCode = text => text.split('`').map((part, index) => index % 2 ? html('code', {}, part) : part);
const time = ms => ms < 1000 ? `${Math.round(ms)} ms` : `${(ms / 1000).toFixed(1)} s`;

function size(bytes) {
  if (bytes < 2 ** 20) return bytes ? `${Math.ceil(bytes / 1024)} KiB` : '0';
  return bytes < 2 ** 30 ? `${(bytes / 2 ** 20).toFixed(1)} MiB` : `${(bytes / 2 ** 30).toFixed(1)} GiB`;
}

const when = last ? [new Date(last.unix_time * 1000).toLocaleString(), `Linux ${last.kernel}`] : [];
byId('origin').append([data.host, ...when, `bootprefetch ${data.version}`].join(' \u00b7 '));
document.title = `${data.host}: bootprefetch report`;
document.querySelector('#trend h2').append(TREND);
byId('headline').append(...withCode(report.summary.headline));
byId('headline').className = report.verdict.kind;
byId('details').append(...report.summary.details.map(line => html('p', {}, ...withCode(line))));
document.querySelector('main').hidden = !last;
byId('figures').append(...[
  ['hit', HIT], ['late', LATE], ['wasted', WASTED], ['missed', MISSED],
].map(([key, label]) => html('div', {}, html('b', {}, size(report[`${key}_bytes`])), remark(label))));
