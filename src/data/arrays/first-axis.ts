import { type Feed, ignoreRuntimeFailure, type Session, withSession } from '../../backends/runtime/session.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Value } from '../../ir/graph/node.js';
import { concatRows } from '../../ir/graph/rows.js';
import { asFloats, type TensorData } from '../../ir/graph/tensor.js';
import { isRandom } from '../../ir/operators.js';
import type { DatasetItem } from '../dataset.js';
import { openArrayItems } from './arrays.js';

/** Enough rows to fill groups of two, three, four or six. */
const MOST_ROWS = 12;
/** Loose enough for float16. A model that mixes its rows differs by far more. */
const TOLERANCE = 0.02;

function holdsTheSame(whole: TensorData, parts: readonly TensorData[]): boolean {
  const joined = asFloats(concatRows(parts));
  const values = asFloats(whole);
  if (joined.length !== values.length) return false;
  // The batch of a recurrent model's output is its second axis, so only the values are compared, not their order.
  const sorted = joined.toSorted();
  const scale = values.reduce((most, value) => (Number.isFinite(value) ? Math.max(most, Math.abs(value)) : most), 0);
  return values.toSorted().every((value, i) => !(Math.abs(value - sorted[i]) > TOLERANCE * scale));
}

/** Whether these rows of one file are one sample: the model gives something else on them together than on each. */
async function belongTogether(graph: Graph, rows: readonly DatasetItem[], side: Feed): Promise<boolean> {
  const feeds: Feed[] = [];
  for (const row of rows.slice(0, MOST_ROWS)) feeds.push(await row.load());
  const joined = Object.fromEntries(
    Object.keys(feeds[0]).map((name) => [name, concatRows(feeds.map((feed) => feed[name]))]),
  );
  const compare = async (session: Session): Promise<boolean> => {
    const whole = await ignoreRuntimeFailure(session.run({ ...joined, ...side }));
    if (!whole) return false;
    const each: Feed[] = [];
    for (const feed of feeds) {
      const outputs = await ignoreRuntimeFailure(session.run({ ...feed, ...side }));
      if (!outputs) return true;
      each.push(outputs);
    }
    const floats = Object.keys(whole).filter((name) => whole[name].type.startsWith('float'));
    const partsOf = (name: string): TensorData[] => each.map((outputs) => outputs[name]);
    return floats.some((name) => !holdsTheSame(whole[name], partsOf(name)));
  };
  if (graph.nodes().some(isRandom)) return false;
  return (await ignoreRuntimeFailure(withSession(graph, {}, compare))) ?? false;
}

/** The samples in these files, with each file kept whole where its open first axis turns out to be no batch. */
export async function openArraySamples(
  graph: Graph,
  paths: readonly string[],
  inputs: readonly Value[],
  side: Feed,
): Promise<DatasetItem[]> {
  const items = await openArrayItems(paths, inputs);
  if (items.length <= paths.length || inputs.some(({ declared }) => typeof declared?.dims?.[0] === 'number'))
    return items;
  const whole = await openArrayItems(paths, inputs, 'sample');
  if (whole.length === items.length) return items;
  const rows = paths
    .map((path) => items.filter(({ name }) => name.startsWith(`${path}[`)))
    .find(({ length }) => length > 1);
  // A long stack in one file is a data set, even where the model pools over its batch.
  const plausible = rows && (paths.length > 1 || rows.length <= MOST_ROWS);
  return plausible && (await belongTogether(graph, rows, side)) ? whole : items;
}
