import type { Graph } from '../../ir/graph/graph.js';
import type { Attributes, Value } from '../../ir/graph/node.js';
import type { ElementType } from '../../ir/graph/tensor.js';
import { editAllScopes } from '../../ir/onnx/bodies.js';
import { DATA_TYPES } from '../../ir/onnx/tensors.js';
import { isLayer, VALUE_PRESERVING_OPS } from '../../ir/operators.js';
import { inferShapes } from '../../ir/shapes/infer.js';

const isHalf = ({ type }: Value): boolean => type === 'float16';

/** Whether some layer's result is float16. */
export function hasFp16LayerOutputs(source: Graph): boolean {
  const graph = source.clone();
  let found = false;
  const mayBe = (value: Value): boolean =>
    (value.constant ?? value.declared)?.type === 'float16' || value.producer?.number('to', 0) === DATA_TYPES.float16;
  if (!graph.values().some(mayBe)) return false;
  editAllScopes(graph, (scope) => {
    inferShapes(scope);
    found ||= scope.nodes().some((node) => isLayer(node) && node.results.some(isHalf));
  });
  return found;
}

/**
 * The CPU computes most float16 operators in float32, and keeps float32 between them, which hides overflow. In this copy
 * each result passes through two nodes that do run on float16, and so is really rounded.
 */
export function simulateFp16Rounding(source: Graph): Graph {
  const root = source.clone();
  editAllScopes(root, (graph) => {
    inferShapes(graph);
    const cast = (x: Value, type: ElementType): Value => graph.op('Cast', [x], { to: DATA_TYPES[type] });
    const keepsZeros: Attributes = graph.opset < 14 ? {} : { allowzero: 1 };
    const rounded = (raw: Value): Value =>
      graph.op('Reshape', [graph.op('Flatten', [raw], { axis: 0 }), graph.op('Shape', [raw])], keepsZeros);
    const computing = graph
      .nodes()
      .filter(
        ({ type }) => !VALUE_PRESERVING_OPS.has(type) && !/^(Cast|DequantizeLinear|Concat|Slice|Split)$/.test(type),
      );
    for (const node of computing) {
      // The CPU widens these too, but inside a branch it would do so to their weights on every run.
      const isWidened = /^(MatMul|Gemm)$/.test(node.op) && node.inputs[1]?.producer?.type !== 'DequantizeLinear';
      for (const value of node.results.filter(isHalf)) {
        for (const x of isWidened ? node.operands : []) node.replaceInput(x, cast(x, 'float32'));
        graph.insertAfterProducer(value, (raw) => rounded(isWidened ? cast(raw, 'float16') : raw), value.name);
      }
    }
  });
  return root;
}
