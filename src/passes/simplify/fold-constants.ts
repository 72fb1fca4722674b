import { withSession } from '../../backends/runtime/session.js';
import { sum } from '../../common/math.js';
import { allNumbers, sampleElementCount } from '../../ir/graph/dims.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { LARGE_CONSTANT_ELEMENTS } from '../../ir/graph/shared-weights.js';
import { Tensor } from '../../ir/graph/tensor.js';
import { DATA_TYPES } from '../../ir/onnx/tensors.js';
import { isRandom } from '../../ir/operators.js';
import { inferShapes } from '../../ir/shapes/infer.js';
import { inheritNameAndPrecision, liveNodes, type Rewrite } from '../rewrite.js';

/** Folding may grow a tensor to this many elements. Beyond it, an Expand or a Tile is left to the runtime. */
const SMALL = 4096;
/** A round is needed only where a size passes through an operator that inference does not follow. */
const MOST_ROUNDS = 16;

function isFoldable(node: Node, known: (value: Value) => boolean, outputs: ReadonlySet<Value>): boolean {
  if (!node.op || isRandom(node) || node.opaque || !node.operands.length || !node.operands.every(known)) return false;
  const budget = Math.max(SMALL, sum(node.operands.map(sampleElementCount)));
  return node.results.every(
    (value) => value.type !== undefined && sampleElementCount(value) <= budget && !outputs.has(value),
  );
}

/** Shapes and their parts that are the same for every input. */
export function foldKnownSizes(graph: Graph): void {
  for (const [value, contents] of inferShapes(graph)) {
    const { producer, type, dims } = value;
    if (!producer?.op || value.pinned || !type || !allNumbers(dims) || producer.results.length > 1) continue;
    if (!type.startsWith('float') && !contents.every(Number.isSafeInteger)) continue;
    graph.remove(producer);
    value.setConstant(Tensor.from(type, contents, dims));
  }
  graph.prune();
}

/** Says whether there was anything to compute. */
async function foldOnRuntime(graph: Graph, keeps: (node: Node) => boolean): Promise<boolean> {
  const folded = new Set<Node>();
  const outputs = new Set(graph.outputs);
  const known = (value: Value): boolean =>
    value.producer ? folded.has(value.producer) : value.constant?.type !== undefined;
  for (const node of graph.nodes()) if (!keeps(node) && isFoldable(node, known, outputs)) folded.add(node);
  const needed = [...folded]
    .flatMap((node) => node.results)
    .filter((value) => [...value.consumers].some((consumer) => !folded.has(consumer)));
  if (!needed.length) return false;
  const evaluator = graph.extractOutputs(needed.map(({ name }) => name));
  const results = await withSession(evaluator, { optimization: 'disabled' }, (session) => session.run({}));
  for (const node of folded) graph.remove(node);
  for (const value of needed) value.setConstant(Tensor.of(results[value.name]));
  return true;
}

async function fold(graph: Graph, keeps: (node: Node) => boolean): Promise<number> {
  const before = graph.nodes().length;
  // A CastLike reads only the type of its second input.
  for (const node of liveNodes(graph, 'CastLike')) {
    const type = node.inputs[1]?.type;
    if (type)
      graph.replace(
        node.output,
        inheritNameAndPrecision(graph.add('Cast', [node.input], { to: DATA_TYPES[type] }), node),
      );
  }
  for (let round = 0; round < MOST_ROUNDS; round++) {
    foldKnownSizes(graph);
    if (!(await foldOnRuntime(graph, keeps))) break;
  }
  return before - graph.nodes().length;
}

/** Computes whatever depends only on constants and proven sizes, such as a weight behind a Cast or a Resize. */
export const foldConstants: Rewrite = { name: 'fold-constants', apply: (graph) => fold(graph, () => false) };

const copiesMatrix = ({ op, inputs: [x] }: Node): boolean =>
  ['Identity', 'Transpose'].includes(op) &&
  x?.constant?.dims.length === 2 &&
  x.constant.size >= LARGE_CONSTANT_ELEMENTS;

/** The same, but a matrix that several layers read is still stored once. */
export const foldConstantsButMatrices: Rewrite = { ...foldConstants, apply: (graph) => fold(graph, copiesMatrix) };
