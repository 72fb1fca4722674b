import type { Graph } from '../../ir/graph/graph.js';
import type { Value } from '../../ir/graph/node.js';
import type { Example, OutputTensor } from '../tasks/task.js';

/** Rows near the end of a ranking come and go with any small change. The answers' measure judges those. */
const COMPARED_SHARE = 0.8;
/** Matching takes the square of this. */
const MOST_ROWS = 3000;
/** Wider rows, such as masks, follow the match and do not decide it. */
const MOST_MATCHED_FIELDS = 16;

/** The outputs whose rows a TopK or a non-maximum suppression picks and orders. */
export function findRankedOutputs(graph: Graph): string[] {
  const ranked = new Set<Value>();
  for (const node of graph.nodes()) {
    const ranks = ['TopK', 'NonMaxSuppression', 'NonZero', 'Compress'].includes(node.type);
    if (ranks || node.operands.some((value) => ranked.has(value))) for (const value of node.results) ranked.add(value);
  }
  return graph.outputs.filter((output) => ranked.has(output)).map(({ name }) => name);
}

function rowsOf({ values }: OutputTensor, count: number): Float32Array[] {
  const width = values.length / count;
  return Array.from({ length: count }, (_, row) => values.subarray(row * width, (row + 1) * width));
}

/** For each of the first `count` rows, the nearest of the other model's that no earlier row took. */
function matchRows(pairs: { want: Float32Array[]; got: Float32Array[]; integer: boolean }[], count: number): number[] {
  const fields = pairs
    .filter(({ want }) => want[0].length <= MOST_MATCHED_FIELDS)
    .flatMap(({ want, got, integer }) =>
      Array.from(want[0], (_, column) => {
        const [ours, theirs] = [want, got].map((rows) => Float32Array.from(rows, (row) => row[column]));
        const peak = ours.reduce((most, value) => Math.max(most, Math.abs(value)), 1);
        return { ours, theirs, weight: integer ? 1 : 1 / peak };
      }),
    );
  const free = new Set(pairs[0].got.keys());
  return Array.from({ length: count }, (_, row) => {
    let nearest = -1;
    let least = Infinity;
    for (const other of free) {
      let distance = 0;
      for (const { ours, theirs, weight } of fields)
        distance += Math.min(1, Math.abs(ours[row] - theirs[other]) * weight);
      if (!(distance < least)) continue;
      nearest = other;
      least = distance;
    }
    free.delete(nearest);
    return nearest;
  });
}

/** Both examples with their ranked outputs cut to the leading rows, and the second's in the order of the first's. */
export function alignRows(want: Example, got: Example, ranked: readonly string[]): [Example, Example] {
  const names = ranked.filter((name) => want[name] && got[name]);
  const batched = names.every((name) =>
    [want, got].every((side) => side[name].dims[0] === 1 && side[name].dims.length > 1),
  );
  const axis = Number(batched && (names.length > 1 || want[names[0]]?.dims.length > 2));
  const [ours, theirs] = [want, got].map((side) => Math.max(0, ...names.map((name) => side[name].dims[axis] ?? 0)));
  const listed = names.filter((name) => want[name].dims[axis] === ours && got[name].dims[axis] === theirs);
  if (!ours || !theirs || Math.max(ours, theirs) > MOST_ROWS || !listed.length) return [want, got];

  const pairs = listed.map((name) => ({
    want: rowsOf(want[name], ours),
    got: rowsOf(got[name], theirs),
    integer: want[name].integer,
  }));
  const order = matchRows(pairs, Math.ceil(COMPARED_SHARE * ours));
  const picked = (
    side: Example,
    rowFor: (pair: (typeof pairs)[number], row: number) => Float32Array | undefined,
  ): Example => {
    const entries = listed.map((name, index) => {
      const width = pairs[index].want[0].length;
      const values = new Float32Array(order.length * width);
      for (const row of order.keys()) values.set(rowFor(pairs[index], row)?.subarray(0, width) ?? [], row * width);
      return [name, { ...side[name], dims: want[name].dims.with(axis, order.length), values }];
    });
    return { ...side, ...Object.fromEntries(entries) };
  };
  return [picked(want, (pair, row) => pair.want[row]), picked(got, (pair, row) => pair.got[order[row]])];
}
