import { asAffine } from '../graph/affine.js';
import type { Graph } from '../graph/graph.js';
import { asConv } from '../graph/layer.js';
import type { Node, Value } from '../graph/node.js';
import { beforeLastLayer, DATA_DEPENDENT, dataInputs, hasIntegerForm, reshapeTarget } from '../targets/operators.js';
import type { Target } from '../targets/targets.js';

/** Changes a float graph in place, and keeps its function. */
export type Rewrite = (graph: Graph, target: Target) => void | Promise<void>;

/** The nodes in order, less those that earlier steps of the same walk removed. */
export function* liveNodes(graph: Graph, ...ops: string[]): Generator<Node> {
  for (const node of graph.nodes()) if (graph.has(node) && (!ops.length || ops.includes(node.op))) yield node;
}

/** An affine step does not end the integer region, and neither do these, since a lowering takes each of them in. */
const LOWERED = ['HardSwish', 'HardSigmoid'];

/** Whether axis 1 of its result has the same size on every sample, given that its input's has. */
function keepsChannelCount(node: Node): boolean {
  if (node.op === 'Reshape') return (reshapeTarget(node)[1] ?? 0) > 0;
  return !['Transpose', 'Flatten', 'Squeeze', 'Unsqueeze', 'Gather', 'Expand', 'Tile'].includes(node.op);
}

/** The nodes that will have integers on both sides: fed by Convs through integer operators, and before the head. */
export function amidConvs(graph: Graph, target: Target): Set<Node> {
  const sorted = graph.nodes();
  const [body, fed] = [beforeLastLayer(sorted), new Set<Node>()];
  const ops = new Set([...target.kernels, ...target.movers, ...target.fusedActivations, ...LOWERED]);
  const rigid = hasFixedSizes(graph) && hasFixedBatch(graph);
  const isFed = ({ producer }: Value): boolean => producer !== undefined && fed.has(producer);
  for (const node of sorted) {
    const integer =
      ops.has(node.op) && hasIntegerForm(node) && dataInputs(node).every(isFed) && (rigid || keepsChannelCount(node));
    if (asConv(node) || integer || (node.operands.some(isFed) && asAffine(node, 1))) fed.add(node);
  }
  return new Set([...fed].filter((node) => body.has(node)));
}

/** Whether a Conv can work on it. */
export function isFeatureMap(value: Value): boolean {
  return value.type === 'float32' && (value.shape?.length ?? 0) >= 3;
}

const hasFixedBatch = (graph: Graph): boolean =>
  graph.inputs.every(({ declared }) => typeof declared?.dims?.[0] === 'number');

/** Whether the sizes seen on one sample hold for all samples, the batch aside. */
export function hasFixedSizes(graph: Graph): boolean {
  const fixed = ({ declared }: Value): boolean => {
    // An integer vector may itself be a size.
    const mayBeSize = declared?.type !== 'float32' && (declared?.dims?.length ?? 0) < 3;
    return !mayBeSize && (declared?.dims?.slice(1).every((dim) => typeof dim === 'number') ?? false);
  };
  const lone = graph.inputs.length === 1 || graph.inputs.every(({ declared }) => (declared?.dims?.length ?? 0) >= 3);
  const unsettled = graph.batchLeaks || graph.nodes().some(({ type }) => DATA_DEPENDENT.has(type));
  return lone && graph.inputs.every(fixed) && !unsettled;
}

/** A node that takes over from another keeps its name, which is how the user knows it. */
export function inherit(made: Node, old: Node): Value {
  made.name = old.name;
  return made.output;
}
