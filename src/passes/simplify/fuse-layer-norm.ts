import { hasFusedNormAndGelu } from '../../backends/targets/settings.js';
import { composeAffinesAfter } from '../../ir/graph/affine.js';
import { normalizeAxis, staticAxisSize } from '../../ir/graph/dims.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { Tensor } from '../../ir/graph/tensor.js';
import { listNestedNodes } from '../../ir/onnx/subgraphs.js';
import { inheritNameAndPrecision, liveNodes, type Rewrite } from '../rewrite.js';

const FIRST_OPSET = 17;

/** From opset 13 to 17, only RoiAlign's default and BatchNormalization's training results change their meaning. */
function mayRaiseOpset(graph: Graph): boolean {
  return graph.nodes().every((node) => {
    const changes = node.type === 'RoiAlign' || (node.type === 'BatchNormalization' && node.results.length > 1);
    return !changes && !listNestedNodes(node).some(({ type }) => type === 'RoiAlign' || type === 'BatchNormalization');
  });
}

/** What a value is the mean of, over the last axis. */
function averaged(mean: Value | undefined): Value | undefined {
  const node = mean?.producer;
  if (node?.op !== 'ReduceMean' || !node.number('keepdims', 1)) return undefined;
  const rank = node.input.dims?.length ?? 0;
  const axes = node.ints('axes') ?? node.inputs[1]?.constant?.numbers();
  return axes?.length === 1 && normalizeAxis(axes[0], rank) === rank - 1 ? node.input : undefined;
}

function isSquareOf(square: Node | undefined, x: Value): boolean {
  if (square?.inputs[0] !== x) return false;
  return square.op === 'Pow' ? square.inputs[1]?.scalar === 2 : square.op === 'Mul' && square.inputs[1] === x;
}

/** (x - mean) / Sqrt(variance + epsilon). */
function asNormalized(divide: Node): { x: Value; epsilon: number } | undefined {
  const [centred, deviation] = divide.operands;
  const subtract = centred.producer;
  const add = deviation.producer?.op === 'Sqrt' ? deviation.producer.input.producer : undefined;
  if (subtract?.op !== 'Sub' || add?.op !== 'Add' || averaged(subtract.inputs[1]) !== subtract.input) return undefined;
  const epsilon = add.operands.find(({ constant }) => constant)?.scalar;
  const variance = add.operands.find(({ constant }) => !constant);
  const matches = epsilon !== undefined && isSquareOf(averaged(variance)?.producer, centred);
  return matches ? { x: subtract.input, epsilon } : undefined;
}

/** A spelled-out normalization becomes the one operator, so that no folding can hide it from the runtime. */
export const fuseLayerNorm: Rewrite = {
  name: 'fuse-layer-norm',
  isEnabled: hasFusedNormAndGelu,
  apply(graph) {
    if (graph.opset < FIRST_OPSET && !mayRaiseOpset(graph)) return;
    for (const divide of liveNodes(graph, 'Div')) {
      const found = asNormalized(divide);
      const rank = found?.x.dims?.length;
      if (found?.x.type !== 'float32' || !rank || !staticAxisSize(found.x, -1)) continue;
      const { affine, end } = composeAffinesAfter(divide.output, rank - 1);
      const parameters = [affine.scale, affine.shift].map((values) =>
        graph.constant(Tensor.from('float32', values), `${divide.id}_norm`),
      );
      const norm = graph.add('LayerNormalization', [found.x, ...parameters], { epsilon: { float: found.epsilon } });
      graph.replace(end, inheritNameAndPrecision(norm, divide));
      graph.opset = Math.max(graph.opset, FIRST_OPSET);
    }
  },
};
