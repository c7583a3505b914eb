const WIDTH = 1000;
const COLOURS = ['blue', 'green', 'amber', 'red', 'grey'];
const colourOf = index => COLOURS[index % COLOURS.length];
const chart = (height, name) => svg('svg', {viewBox: `0 0 ${WIDTH} ${height}`, role: 'img', 'aria-label': name});
const label = (x, y, text, anchor = 'start') => svg('text', {x, y, 'text-anchor': anchor}, text);
const box = (x, y, width, height, colour, tip = '', opacity = 1) =>
  svg('rect', {x, y, width: Math.max(width, 0), height, fill: `var(--${colour})`, opacity}, svg('title', {}, tip));
const legend = entries => html('p', {class: 'legend muted'}, ...entries.map(([colour, text]) =>
  html('span', {}, html('i', {style: `background: var(--${colour})`}), text)));

function drawTimeline() {
  const left = 90, ticks = data.timeline, node = chart(190, 'Timeline');
  const end = Math.max(last.total_ms * 1.08, 1);
  const x = ms => left + Math.min(ms / end, 1) * (WIDTH - left);
  const step = [1, 2, 5, 10].map(n => n * 10 ** Math.floor(Math.log10(end / 8))).find(n => n >= end / 8);
  for (let ms = 0; ms < end * .98; ms += step) {
    node.append(box(x(ms), 18, 1, 152, 'line'), label(x(ms), 186, time(ms), 'middle'));
  }
  report.phases.forEach((phase, index) => {
    const from = x(phase.start_ms), width = x(report.phases[index + 1]?.start_ms ?? end) - from;
    const name = words.phases[index], tip = `${name}: held for ${time(phase.waited_ms)}`;
    node.append(box(from, 18, width - 2, 26, 'grey', tip, .25));
    node.append(box(from, 39, x(phase.start_ms + phase.waited_ms) - from, 5, 'amber', tip));
    if (width > 7 * name.length + 8) node.append(label(from + 6, 33, name));
  });
  node.append(label(0, 35, 'Phase'));
  for (const [key, name, colour, floor] of [['disk_busy_ms', 'Disk busy', 'blue', 106], ['stalled_ms', 'I/O stalls', 'red', 168]]) {
    let path = `M${left} ${floor}`, before = {ms: 0, [key]: 0};
    for (const tick of ticks) {
      // The counters are coarse, so a share is computed over several ticks.
      if (tick.ms - before.ms < Math.max(end / 150, 20)) continue;
      const gained = field => tick[field] - (before[field] ?? 0);
      const spent = key == 'stalled_ms' ? Math.max(gained(key), gained('pressure_ms')) : gained(key);
      const share = Math.min(spent / (tick.ms - before.ms), 1);
      path += `V${floor - 52 * share}H${x(tick.ms)}`;
      before = tick;
    }
    node.append(svg('path', {d: `${path}V${floor}Z`, fill: `var(--${colour})`, opacity: .85}));
    node.append(box(left, floor, WIDTH - left, 1, 'line'), label(0, floor - 22, name));
  }
  node.append(box(x(last.total_ms), 4, 1.5, 166, 'text'), label(x(last.total_ms) - 6, 12, `done at ${time(last.total_ms)}`, 'end'));
  byId('timeline').append(node, legend([['amber', 'Held for replay'], ['blue', 'Share of the time that the disk was at work'], ['red', 'Share with tasks waiting for I/O']]));
}

function drawTrend() {
  const {boots} = report, node = chart(150, 'Trend');
  const longest = Math.max(1, ...boots.map(boot => boot.compared_ms));
  const slot = Math.min(WIDTH / boots.length, 110);
  boots.forEach((boot, index) => {
    const height = 110 * boot.compared_ms / longest, middle = (index + .5) * slot;
    const role = words.roles[index], colour = boot.baseline ? 'grey' : boot.role == 'replay' ? 'green' : 'amber';
    const tip = `#${boot.number}, ${role}: ${time(boot.compared_ms)}\n${new Date(boot.unix_time * 1000).toLocaleString()}\n${boot.kernel}`;
    node.append(box(middle - slot * .38, 130 - height, slot * .76, height, colour, tip, boot.compared ? 1 : .45));
    node.append(label(middle, 146, slot > 90 ? `${boot.number}: ${role}` : boot.number, 'middle'));
    if (slot > 45) node.append(label(middle, 125 - height, time(boot.compared_ms), 'middle'));
  });
  byId('trend').append(node, legend([['grey', 'no prefetch'], ['green', 'prefetched'], ['amber', 'in part'], ['line', 'pale: not compared']]));
}

function drawMap(map) {
  const node = chart(84, 'Map'), cells = map.phases[0].length, width = WIDTH / cells;
  const totals = map.phases[0].map((_, cell) => map.phases.reduce((sum, phase) => sum + phase[cell], 0));
  const fullest = Math.max(...totals);
  node.append(box(0, 0, WIDTH, 66, 'line', '', .4), label(0, 81, '0'), label(WIDTH, 81, size(map.end), 'end'));
  totals.forEach((total, cell) => {
    // The square root keeps small pieces visible, which matter because each costs a seek.
    const height = Math.max(64 * Math.sqrt(total / fullest), 2);
    let y = 66;
    map.phases.forEach((phase, index) => {
      if (!phase[cell]) return;
      const part = height * phase[cell] / total;
      const tip = `${size(phase[cell])} for ${data.planned_phases[index]}, at ${size(map.end * cell / cells)}`;
      node.append(box(cell * width, y -= part, width - .6, part, colourOf(index), tip));
    });
  });
  const planned = size(totals.reduce((sum, bytes) => sum + bytes));
  byId('map').append(remark(`${map.mount_point} holds ${planned} in ${map.pieces} pieces`), node);
}

if (last) {
  drawTimeline();
  drawTrend();
  data.map.forEach(drawMap);
  byId('map').append(data.map.length
    ? legend(data.planned_phases.map((name, index) => [colourOf(index), name]))
    : remark('There is no plan, or its file systems tell no addresses.'));
}
