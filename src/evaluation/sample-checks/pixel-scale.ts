import { type Feed, withSession } from '../../backends/runtime/session.js';
import type { Preprocessing } from '../../common/api/measures.js';
import { quantile, sum } from '../../common/math.js';
import type { Dataset } from '../../data/dataset.js';
import type { Graph } from '../../ir/graph/graph.js';
import { asLayer } from '../../ir/graph/layer.js';
import type { Value } from '../../ir/graph/node.js';
import { asFloats, product, type TensorData } from '../../ir/graph/tensor.js';
import { toExample } from '../fidelity/examples.js';
import { hasUnitLength } from '../tasks/classification/embeddings.js';
import { isBatchOfVectors, isProbability } from '../tasks/columns.js';
import { findOutputActivation } from '../tasks/output-activation.js';

const SAMPLES = 6;
const FIRST_LAYERS = 2;
/** Enough values of a channel to tell its spread. */
const MOST_VALUES = 512;

/** The results of the first layers, while those are Convs. They have taken in any BatchNormalization after them. */
function firstResults(graph: Graph): Value[] {
  const layers = graph
    .nodes()
    .filter((node) => asLayer(node) && !node.isElementwiseConv)
    .slice(0, FIRST_LAYERS);
  return layers[0]?.op === 'Conv' ? layers.filter(({ op }) => op === 'Conv').map(({ output }) => output) : [];
}

/** How far the median channel moves from one picture to the next. Padding's edges, which every picture has, do not count. */
function spreadOf(results: readonly TensorData[]): number {
  const [, channels, ...map] = results[0].dims;
  const area = product(map);
  const values = results.map(asFloats);
  const spreads = Array.from({ length: channels }, (_, c) => {
    const squares: number[] = [];
    for (let at = c * area; at < (c + 1) * area; at += 1 + 2 * Math.floor(area / MOST_VALUES))
      for (let i = 1; i < values.length; i++) squares.push((values[i][at] - values[i - 1][at]) ** 2);
    return Math.sqrt(sum(squares) / squares.length / 2);
  });
  return quantile(spreads, 0.5);
}

/** For each of the first Convs. A trained network keeps these near 1, if its pixels are on the scale that it learned. */
export async function measureFirstConvStds(graph: Graph, data: Dataset): Promise<number[]> {
  const names = firstResults(graph).map(({ name }) => name);
  if (!names.length) return [];
  return withSession(graph.extractOutputs(names), {}, async (session) => {
    const runs: Feed[] = [];
    for await (const { feed } of data.take(SAMPLES).stream('Checking the preprocessing'))
      runs.push(await session.run(feed));
    return runs.length > 1 ? names.map((name) => spreadOf(runs.map((outputs) => outputs[name]))) : [];
  });
}

export type Normalization = Pick<Preprocessing, 'mean' | 'std'>;

function renormalized(tensor: TensorData, from: Preprocessing, to: Normalization): TensorData {
  const inner = from.layout === 'NCHW' ? product(from.size) : 1;
  const data = asFloats(tensor).map((value, at) => {
    const c = Math.floor(at / inner) % from.channels;
    return (value * from.std[c] + from.mean[c] - to.mean[c % to.mean.length]) / to.std[c % to.std.length];
  });
  return { ...tensor, data };
}

function topProbability(scores: Float32Array): number {
  const high = Math.max(...scores);
  return isProbability({ low: Math.min(...scores), high })
    ? high
    : 1 / scores.reduce((total, score) => total + Math.exp(score - high), 0);
}

/** With fewer classes, a guess is nearly as sure as an answer. */
const CLASSES = { least: 10, most: 2 ** 15 };

/** A classifier's mean probability of its top class, under each normalization. Nothing for any other model. */
export function measureConfidences(
  graph: Graph,
  { data, input, preprocessing }: { data: Dataset; input: string; preprocessing: Preprocessing },
  normalizations: readonly Normalization[],
): Promise<number[] | undefined> {
  if (graph.outputs.length > 1) return Promise.resolve(undefined);
  return withSession(graph, {}, async (session) => {
    const tops = normalizations.map((): number[] => []);
    for await (const { feed } of data.take(2 * SAMPLES).stream('Checking the preprocessing')) {
      if (feed[input].type !== 'float32') return undefined;
      for (const [index, to] of normalizations.entries()) {
        const example = toExample(
          await session.run({ ...feed, [input]: renormalized(feed[input], preprocessing, to) }),
        );
        const [[name, output]] = Object.entries(example);
        const classes = Math.max(...output.dims);
        if (!isBatchOfVectors(output) || classes < CLASSES.least || classes > CLASSES.most) return undefined;
        if (hasUnitLength([example], name) || findOutputActivation(graph, name) === 'normalization') return undefined;
        tops[index].push(topProbability(output.values.subarray(0, classes)));
      }
    }
    return tops.map((all) => sum(all) / all.length);
  });
}
