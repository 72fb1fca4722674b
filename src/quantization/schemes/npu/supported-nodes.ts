import { formatBytes, formatCount } from '../../../common/format.js';
import type { Job } from '../../../common/job.js';
import { sum } from '../../../common/math.js';
import { sampleElementCount } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { getFloatReason } from '../../../ir/graph/precision.js';
import {
  findNodesBeforeLastLayer,
  isReluLike,
  RECURRENT_OPS,
  SHAPE_ONLY_OPS,
  VALUE_PRESERVING_OPS,
  WEIGHTED_OPS,
} from '../../../ir/operators.js';
import { findDataDependentShapeNodes } from '../../allocation/sensitivity/fixed-shapes.js';

const LACKING = /^(If|Loop|Scan|RNN|DFT|DeformConv|Det|Multinomial|Bernoulli|Random.*|Sequence.*|.*Sequence)$/;
const HIGHEST_RANK = 5;

/** The nodes that the NPU cannot run. It needs fixed sizes, so all after a size that varies is among them. */
export function findUnsupportedNodes(graph: Graph): Set<Node> {
  const varying = findDataDependentShapeNodes(graph, false);
  const isDeep = ({ results }: Node): boolean =>
    results.some(({ sampleDims: seen = [] }) => seen.length > HIGHEST_RANK);
  const isOff = (node: Node): boolean =>
    varying.has(node) || isDeep(node) || !node.isStandardDomain || LACKING.test(node.type);
  return new Set(graph.nodes().filter(isOff));
}

/** Names what starts each run of nodes on the CPU, and says what that costs. */
export function warnOfCpuFallback(graph: Graph, job: Job): void {
  const off = findUnsupportedNodes(graph);
  const beforeLayers = findNodesBeforeLastLayer(graph.nodes());
  const afterLayers = new Set<Node | undefined>();
  for (const node of graph.nodes())
    if (WEIGHTED_OPS.has(node.type) || node.operands.some(({ producer }) => afterLayers.has(producer)))
      afterLayers.add(node);
  const firsts = [...off].filter((node) => !node.operands.some(({ producer }) => producer && off.has(producer)));
  if (!firsts.length) return;
  const splits = [...off].some((node) => beforeLayers.has(node) && afterLayers.has(node));
  const bytes =
    4 * sum(firsts.flatMap(({ operands }) => operands.filter(({ constant }) => !constant).map(sampleElementCount)));
  const cost = splits ? 'The model is split into pieces there' : 'The layers stay in one piece';
  const named = firsts.slice(0, 3).map(({ type, label }) => `${type} "${label}"`);
  const work = `the CPU gets ${formatCount(off.size, 'node')} and ${formatBytes(bytes)} of each call`;
  job.warn(`The NPU cannot run ${named.join(', ')}, so ${work}. ${cost}. Leave session.disable_cpu_ep_fallback off.`);
}

/** A Concat that only the outputs read may join boxes and scores, which no one grid suits. The chip runs it in float16. */
function outputJoins(graph: Graph): Set<Node> {
  const last = new Set<Node>();
  for (const node of graph.nodes().toReversed())
    if (
      (['Concat', 'Identity'].includes(node.op) || VALUE_PRESERVING_OPS.has(node.op)) &&
      [...node.output.consumers].every((next) => last.has(next))
    )
      last.add(node);
  const joins = new Set<Node>();
  for (const node of [...last].reverse())
    if (!VALUE_PRESERVING_OPS.has(node.op) || (node.input.producer && joins.has(node.input.producer))) joins.add(node);
  return joins;
}

/** Their later inputs are settings, and stay in float. */
const TAKES_SETTINGS = new Set(['Resize', 'Clip', 'Pad', 'Dropout']);

export function listFloatInputs(node: Node): Value[] {
  return (TAKES_SETTINGS.has(node.op) ? [node.input] : node.operands).filter(({ type }) => type === 'float32');
}

export const listFloatOutputs = (node: Node): Value[] => node.results.filter(({ type }) => type === 'float32');

/** What these nodes read or write in float, but for constants. Each gets a grid from the samples. */
export function listActivations(nodes: readonly Node[]): Value[] {
  const all = new Set(nodes.flatMap((node) => [...listFloatInputs(node), ...listFloatOutputs(node)]));
  return [...all].filter(({ constant }) => !constant);
}

/** The nodes that compute on grids, in order. */
export function findNodesToQuantize(graph: Graph): Node[] {
  const inFloat = new Set([...findUnsupportedNodes(graph), ...outputJoins(graph)]);
  const takesGrids = (node: Node): boolean =>
    !inFloat.has(node) &&
    getFloatReason(node) !== 'anomalies' &&
    !node.excluded &&
    !RECURRENT_OPS.has(node.op) &&
    !SHAPE_ONLY_OPS.has(node.op);
  return graph.nodes().filter((node) => takesGrids(node) && listFloatInputs(node).length);
}

/** Its grid does the clipping, so the node before it needs no grid of its own. */
export function isReluFusedOnNpu(node: Node | undefined): boolean {
  const { producer, soleConsumer } = node?.input ?? {};
  const takesItIn = /^(Conv|ConvTranspose|Gemm|Add)$/.test(producer?.op ?? '');
  return isReluLike(node) && soleConsumer === node && takesItIn;
}
