import type { Graph } from '../graph/graph.js';
import type { Value } from '../graph/node.js';
import { editEverywhere } from '../onnx/bodies.js';
import { DATA_TYPES } from '../onnx/tensors.js';
import { inferShapes } from '../shapes/infer.js';
import { isLayer, REARRANGERS } from '../targets/operators.js';

const isHalf = ({ type }: Value): boolean => type === 'float16';

/** Whether some layer's result is float16. */
export function computesInHalves(source: Graph): boolean {
  const graph = source.clone();
  let found = false;
  const mayBe = (value: Value): boolean =>
    (value.constant ?? value.declared)?.type === 'float16' || value.producer?.number('to', 0) === DATA_TYPES.float16;
  if (!graph.values().some(mayBe)) return false;
  editEverywhere(graph, (scope) => {
    inferShapes(scope);
    found ||= scope.nodes().some((node) => isLayer(node) && node.results.some(isHalf));
  });
  return found;
}

/**
 * The CPU computes most float16 operators in float32, and keeps float32 between them, which hides overflow. In this copy
 * each result passes through two nodes that do run on float16, and so is really rounded.
 */
export function roundingHalves(source: Graph): Graph {
  const root = source.clone();
  editEverywhere(root, (graph) => {
    inferShapes(graph);
    const rounded = (raw: Value): Value =>
      graph.op(
        'Reshape',
        [graph.op('Flatten', [raw], { axis: 0 }), graph.op('Shape', [raw])],
        graph.opset < 14 ? {} : { allowzero: 1 },
      );
    const computing = graph
      .nodes()
      .filter(({ type }) => !REARRANGERS.has(type) && !/^(Cast|DequantizeLinear|Concat|Slice|Split)$/.test(type));
    for (const value of computing.flatMap(({ results }) => results).filter(isHalf))
      graph.interpose(value, rounded, value.name);
  });
  return root;
}
