import type { CostModel } from '../../../backends/targets/costs.js';
import type { Settings } from '../../../backends/targets/settings.js';
import { sum } from '../../../common/math.js';
import { countValues, findPaddingMask } from '../../../evaluation/fidelity/examples.js';
import { sampleElementCount } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { asLayer } from '../../../ir/graph/layer.js';
import type { Node } from '../../../ir/graph/node.js';
import { asFloats } from '../../../ir/graph/tensor.js';
import { hasTokenRows } from '../../../ir/operators.js';
import { estimateFloatTime } from '../../allocation/estimates/node-costs.js';
import { FINAL_EVALUATION_SAMPLES, type SampleSplit } from '../../prepare/samples.js';

/** A layer's statistics have settled on this many tokens, from at least this many samples. */
const SETTLED = { tokens: 2048, samples: 32 };
/** Samples that take no longer than this in FP32, by the target's table, are all used. */
const CHEAP_NANOSECONDS = 5e8;

/** How many samples give the layers of a transformer all that they need. Any other model takes all. */
async function samplesNeeded(graph: Graph, { calibration: fitted }: SampleSplit, costs: CostModel): Promise<number> {
  const layers = graph.nodes().filter((node) => asLayer(node));
  const onTokens = layers.filter(hasTokenRows);
  const timeOf = (nodes: readonly Node[]): number => sum(nodes.map((node) => estimateFloatTime(node, costs)));
  if (2 * timeOf(onTokens) <= timeOf(layers)) return Infinity;

  const sizes: number[] = [];
  const unpadded: number[] = [];
  for await (const sample of fitted.take(SETTLED.samples).stream('Reading samples')) {
    const mask = findPaddingMask(sample.feed);
    sizes.push(countValues(sample.feed));
    unpadded.push(mask ? asFloats(mask).filter(Boolean).length / mask.data.length : 1);
  }
  // The graph's sizes are those of one sample.
  const usual = sum(sizes) / sizes.length / sum(graph.inputs.map(sampleElementCount));
  // Padding tells a layer nothing.
  const tokens =
    (sum(unpadded) / unpadded.length) * usual * Math.min(...onTokens.map(({ input }) => input.sampleDims?.[0] ?? 1));
  return Math.ceil(Math.max(SETTLED.samples, SETTLED.tokens / tokens, CHEAP_NANOSECONDS / (usual * timeOf(layers))));
}

/** Each token is a row for every layer, so a large transformer calibrates on fewer samples. The others may then judge it. */
export async function limitCalibrationSamples(
  graph: Graph,
  samples: SampleSplit,
  settings: Settings,
): Promise<SampleSplit> {
  const needed = await samplesNeeded(graph, samples, settings.target.costs);
  if (needed >= samples.calibration.size) return samples;
  const [fitted, left] = samples.calibration.split(needed);
  const movesOver = samples.evaluation.on === 'calibration' && left.size >= FINAL_EVALUATION_SAMPLES.default;
  // The longer texts calibrate too, and were joined from all the lines.
  const heldOut = !samples.longTexts.length;
  return {
    ...samples,
    calibration: fitted,
    evaluation: movesOver ? { data: left, on: 'held-out', heldOut } : samples.evaluation,
  };
}
