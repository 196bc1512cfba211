// A layered layout, after Sugiyama: every edge runs to the right, few cross, and none passes through a service.

/**
 * A service, or the place where a long edge passes a column. `row` is the middle, in heights of a service's row.
 * @typedef {{column: number, row: number, size: number, left: Slot[], right: Slot[]}} Slot
 * @typedef {{slots: Map<string, Slot>, routes: Map<string, Slot[]>, columns: number, rows: number}} Layout
 */

const PASSAGE_SIZE = 0.22;
const SWEEPS = 24;

/**
 * @param {string} from
 * @param {string} to
 */
export const edgeKey = (from, to) => `${from}>${to}`;

/**
 * The same graph always gets the same layout.
 * @param {Map<string, string[]>} inputs Of each service. An edge that would close a cycle gets no route.
 * @returns {Layout}
 */
export function layOut(inputs) {
  const { columnOf, edges } = assignColumns(inputs);
  /** @type {Slot[][]} */
  const columns = Array.from({ length: Math.max(-1, ...columnOf.values()) + 1 }, () => []);
  /** @type {(column: number, size: number) => Slot} */
  const add = (column, size) => {
    const slot = { column, row: columns[column].length, size, left: [], right: [] };
    columns[column].push(slot);
    return slot;
  };
  const slots = new Map([...columnOf].map(([name, column]) => [name, add(column, 1)]));
  /** @type {Map<string, Slot[]>} */
  const routes = new Map();
  for (const [from, to] of edges) {
    const [start, end] = [slots.get(from), slots.get(to)];
    if (!start || !end) continue;
    const route = [start];
    for (let column = start.column + 1; column <= end.column; column++) {
      const [last, next] = [route[route.length - 1], column === end.column ? end : add(column, PASSAGE_SIZE)];
      last.right.push(next);
      next.left.push(last);
      route.push(next);
    }
    routes.set(edgeKey(from, to), route);
  }
  untangle(columns);
  return { slots, routes, columns: columns.length, rows: straighten(columns) };
}

/**
 * Services come depth first from the sinks, which is already an order with few crossings.
 * @param {Map<string, string[]>} inputs
 */
function assignColumns(inputs) {
  /** @type {Map<string, number>} */
  const columnOf = new Map();
  /** @type {[string, string][]} */
  const edges = [];
  const entered = new Set();
  /** @param {string} name */
  const visit = (name) => {
    if (entered.has(name)) return;
    entered.add(name);
    let column = 0;
    for (const input of inputs.get(name) ?? []) {
      visit(input);
      const before = columnOf.get(input);
      if (before === undefined) continue;
      column = Math.max(column, before + 1);
      edges.push([input, name]);
    }
    columnOf.set(name, column);
  };
  const names = [...inputs.keys()].sort(new Intl.Collator("en", { numeric: true }).compare);
  const read = new Set([...inputs.values()].flat());
  [...names.filter((name) => !read.has(name)), ...names].forEach(visit);
  // A service with more edges out than in moves up to its nearest subscriber, which shortens edges in all.
  for (const name of [...columnOf.keys()].reverse()) {
    const after = edges.filter(([from]) => from === name).map(([, to]) => columnOf.get(to) ?? 0);
    if (after.length > (inputs.get(name) ?? []).length) columnOf.set(name, Math.min(...after) - 1);
  }
  return { columnOf, edges };
}

/**
 * @param {Slot[]} neighbours
 * @param {number} otherwise
 */
const meanRow = (neighbours, otherwise) =>
  neighbours.length ? neighbours.reduce((sum, slot) => sum + slot.row, 0) / neighbours.length : otherwise;

/**
 * Sorts each column by its neighbours, back and forth, and keeps the order with the fewest crossings.
 * @param {Slot[][]} columns
 */
function untangle(columns) {
  let best = { crossings: crossings(columns), order: columns.map((column) => [...column]) };
  for (let sweep = 0; sweep < SWEEPS && best.crossings > 0; sweep++) {
    const side = sweep % 2 ? "left" : "right";
    for (const column of side === "left" ? columns : [...columns].reverse()) {
      column.sort((a, b) => meanRow(a[side], a.row) - meanRow(b[side], b.row));
      column.forEach((slot, row) => (slot.row = row));
    }
    const found = crossings(columns);
    if (found < best.crossings) best = { crossings: found, order: columns.map((column) => [...column]) };
  }
  columns.splice(0, columns.length, ...best.order);
}

/** @param {Slot[][]} columns */
function crossings(columns) {
  let total = 0;
  for (const column of columns) {
    const spans = column.flatMap((slot) => slot.right.map((next) => [slot.row, next.row]));
    for (const [a, b] of spans) for (const [c, d] of spans) if (a < c && b > d) total++;
  }
  return total;
}

/**
 * Draws each slot level with its neighbours, as far as the order and the height allow.
 * @param {Slot[][]} columns
 * @returns {number} The height.
 */
function straighten(columns) {
  const tallest = Math.max(0, ...columns.map((column) => column.reduce((sum, slot) => sum + slot.size, 0)));
  // A small graph gets room to bend round its long edges. In a large one, height would cost legibility.
  const height = tallest + (tallest < 6 ? 1 : 0);
  for (const column of columns) settle(column, () => height / 2, height);
  for (let sweep = 0; sweep < SWEEPS; sweep++) {
    for (const column of sweep % 2 ? columns : [...columns].reverse()) {
      settle(column, (slot) => meanRow([...slot.left, ...slot.right], slot.row), height);
    }
  }
  const slots = columns.flat();
  const top = Math.min(...slots.map((slot) => slot.row - slot.size / 2));
  for (const slot of slots) slot.row -= top;
  return Math.max(0, ...slots.map((slot) => slot.row + slot.size / 2));
}

/**
 * Puts slots as near to their wishes as they fit: those that would overlap move as one block.
 * @param {Slot[]} column
 * @param {(slot: Slot) => number} wish
 * @param {number} height
 */
function settle(column, wish, height) {
  /** @type {{slots: Slot[], shift: number}[]} */
  const blocks = [];
  let packed = 0;
  for (const slot of column) {
    let block = { slots: [slot], shift: wish(slot) - packed - slot.size / 2 };
    slot.row = packed + slot.size / 2;
    packed += slot.size;
    for (let last = blocks.at(-1); last && last.shift > block.shift; last = blocks.at(-1)) {
      const slots = [...last.slots, ...block.slots];
      block = { slots, shift: (last.shift * last.slots.length + block.shift * block.slots.length) / slots.length };
      blocks.pop();
    }
    blocks.push(block);
  }
  for (const { slots, shift } of blocks) {
    for (const slot of slots) slot.row += Math.max(0, Math.min(shift, height - packed));
  }
}
