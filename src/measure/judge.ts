import type { Dataset } from '../data/dataset.js';
import type { Graph } from '../graph/graph.js';
import { asFloats, type TensorData } from '../graph/tensor.js';
import { withSections } from '../runtime/sections.js';
import { type Feed, withSession } from '../runtime/session.js';
import { Tally } from './fidelity.js';

/** Scores a model against outputs that were computed once. */
export type Judge = (candidate: Graph, stage: string) => Promise<Tally>;

/** The most values kept over all samples, for each output. */
const KEPT_VALUES = 2 ** 24;

function thin(tensor: TensorData, limit: number): TensorData {
  if (tensor.data.length <= limit) return tensor;
  // An irrational step, so that no channel or column is favoured.
  const all = asFloats(tensor);
  const step = tensor.data.length / limit + Math.SQRT1_2;
  const data = new Float32Array(Math.floor(all.length / step)).map((_, i) => all[Math.floor(i * step)]);
  return { type: 'float32', dims: [1, 1, data.length], data };
}

export async function makeJudge(reference: Graph, data: Dataset): Promise<Judge> {
  const limit = Math.floor(KEPT_VALUES / Math.max(1, data.size));
  const thinned = (outputs: Feed): Feed =>
    Object.fromEntries(Object.entries(outputs).map(([name, tensor]) => [name, thin(tensor, limit)]));
  const wanted: Feed[] = [];
  await withSession(reference, {}, async (session) => {
    for await (const { feed } of data.stream('Running FP32')) wanted.push(thinned(await session.run(feed)));
  });
  return (candidate, stage) =>
    withSections(candidate, async (session) => {
      const tally = new Tally();
      let index = 0;
      for await (const sample of data.stream(stage))
        tally.add(sample, wanted[index++], thinned(await session.run(sample.feed)));
      return tally;
    });
}
