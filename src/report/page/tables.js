const PAGE_ROWS = 25;
const BYTE_COLUMNS = [[HIT, size], [LATE, size], [WASTED, size], [MISSED, size]];

// A column is a title and a formatter. Only one page of rows is ever in the document.
function table(id, columns, rows, sortBy) {
  let shown = rows, page = 0, descending = false;
  const body = html('tbody', {}), position = html('span', {class: 'muted'});
  const filter = html('input', {type: 'search', placeholder: 'Filter', 'aria-label': 'Filter'});
  const [back, next] = ['Previous', 'Next'].map(text => html('button', {}, text));
  const heads = columns.map(([title]) => html('th', {}, html('button', {}, title)));

  function turnTo(wanted) {
    page = wanted;
    const first = page * PAGE_ROWS, visible = shown.slice(first, first + PAGE_ROWS);
    body.replaceChildren(...visible.map(row =>
      html('tr', {}, ...columns.map(([, format = String], column) => html('td', {}, format(row[column]))))));
    position.textContent = `${Math.min(first + 1, shown.length)}\u2013${first + visible.length} of ${shown.length}`;
    back.disabled = !page;
    next.disabled = first + PAGE_ROWS >= shown.length;
  }
  function refilter() {
    shown = rows.filter(row => row[0].includes(filter.value));
    turnTo(0);
  }
  function sort(column) {
    descending = heads[column].hasAttribute('aria-sort') ? !descending : typeof rows[0]?.[column] == 'number';
    heads.forEach(head => head.removeAttribute('aria-sort'));
    heads[column].setAttribute('aria-sort', descending ? 'descending' : 'ascending');
    rows.sort((a, b) => ((a[column] > b[column]) - (a[column] < b[column])) * (descending ? -1 : 1));
    refilter();
  }

  heads.forEach((head, column) => head.onclick = () => sort(column));
  filter.oninput = refilter;
  back.onclick = () => turnTo(page - 1);
  next.onclick = () => turnTo(page + 1);
  if (rows.length > PAGE_ROWS) byId(id).append(html('nav', {}, filter, position, back, next));
  byId(id).append(html('table', {}, html('thead', {}, html('tr', {}, ...heads)), body));
  byId(id).hidden = !rows.length;
  if (sortBy) sort(sortBy); else turnTo(0);
}

const visible = name => name.replace(/[\p{Cc}\p{Bidi_Control}]/gu, c =>
  [...new TextEncoder().encode(c)].map(byte => `\\x${byte.toString(16).padStart(2, 0)}`).join(''));

table('phases', [['Phase'], [HELD, time], ...BYTE_COLUMNS],
  report.phases.map((p, index) => [words.phases[index], p.waited_ms, p.hit_bytes, p.late_bytes, p.wasted_bytes, p.missed_bytes]));
byId('disks').append(...[...words.disks, ...words.mounts, ...report.notes].map(line => html('p', {}, visible(line))));
table('apps', [['Path', visible], ['Launches'], ['Plan', size], ['Cold gain', time]],
  report.apps.map(app => [app.path, app.launches, app.planned_bytes, app.verdict.gain_ms]));
byId('apps').append(remark(`The next launch was guessed right ${report.predictor.correct} of ${report.predictor.guesses} times.`));
table('files', [['Path'], ...BYTE_COLUMNS], data.files, 1);
table('skipped', [['Path', visible], ['Reason']], report.skipped.map(file => [file.path, file.reason]));
