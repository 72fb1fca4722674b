import type { Graph } from '../graph/graph.js';
import { asFloats } from '../graph/tensor.js';
import type { ModelFile } from '../onnx/read.js';
import { blamingModel, type Feed, RuntimeFailure, withSession } from '../runtime/session.js';
import { RANDOM } from '../targets/operators.js';
import { observe } from './observe.js';

/** What the model as it was read gives, for every rewritten form to be checked against. */
export interface Reference {
  name: string;
  feed: Feed;
  outputs: Feed;
}

/** Well above what reordered float arithmetic causes, and well below what quantizing does. */
const TOLERANCE = 1e-3;

/** Rounding may flip a near tie in an ArgMax or a threshold, so this share of integer results may differ. */
const FLIPS = 0.01;

function differingOutput(want: Feed, got: Feed): string | undefined {
  return Object.keys(want).find((name) => {
    if (String(want[name].dims) !== String(got[name]?.dims)) return true;
    const a = asFloats(want[name]);
    const b = asFloats(got[name]);
    let signal = 0;
    let noise = 0;
    let flips = 0;
    for (let i = 0; i < a.length; i++) {
      if (Number.isFinite(a[i])) signal += a[i] ** 2;
      if (a[i] === b[i] || Object.is(a[i], b[i])) continue;
      noise += (a[i] - b[i]) ** 2;
      flips++;
    }
    if (!want[name].type.startsWith('float')) return flips > FLIPS * a.length;
    return !(Math.sqrt(noise) <= TOLERANCE * Math.sqrt(signal) + 1e-6 * Math.sqrt(a.length));
  });
}

/** Why the graph no longer gives the wanted outputs, if it does not. */
export async function faultIn(graph: Graph, { feed, outputs }: Reference): Promise<string | undefined> {
  try {
    const name = differingOutput(outputs, await observe(graph, feed));
    return name === undefined ? undefined : `changed the output "${name}"`;
  } catch (error) {
    if (!(error instanceof RuntimeFailure)) throw error;
    return `gave a model that does not run (${error.message})`;
  }
}

export async function takeReference({ name, graph }: ModelFile, feed: Feed): Promise<Reference> {
  const outputs = await blamingModel(name, () => withSession(graph, { optimization: 'disabled' }, (s) => s.run(feed)));
  return { name, feed, outputs: graph.nodes().some(({ type }) => RANDOM.has(type)) ? {} : outputs };
}
