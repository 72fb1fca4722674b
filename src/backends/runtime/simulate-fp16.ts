/**
 * Makes a float16 model behave on the CPU as it would on hardware with real float16 arithmetic.
 *
 * ONNX Runtime's CPU provider computes most float16 operators in float32, and keeps float32 between them. That hides
 * the overflow and the rounding that a GPU would have, so an evaluation on the CPU would be too optimistic.
 */

import type { Choice } from '../../common/api/choices.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Attributes, Value } from '../../ir/graph/node.js';
import type { ElementType } from '../../ir/graph/tensor.js';
import { editAllScopes } from '../../ir/onnx/bodies.js';
import { DATA_TYPES } from '../../ir/onnx/tensors.js';
import { isLayerOrMatMulNBits, REARRANGING_OPS } from '../../ir/operators.js';
import { inferShapes } from '../../ir/shapes/infer.js';

/**
 * Operators beyond `REARRANGING_OPS` whose outputs get no forced rounding, because they only convert or move
 * values.
 */
const CONVERTING_OR_MOVING_OPS = new Set(['Cast', 'DequantizeLinear', 'Concat', 'Slice', 'Split']);

/** The first opset in which Reshape has the attribute `allowzero`. */
const ALLOWZERO_OPSET = 14;

const isFp16 = ({ type }: Value): boolean => type === 'float16';

/** Returns whether any weighted layer, in the main graph or a subgraph, has a float16 output. */
export function hasFp16LayerOutputs(source: Graph): boolean {
  const graph = source.clone();
  // Shape inference is slow, so first look in the main graph for a float16 constant, a declared float16 value, or a
  // Cast to float16.
  const introducesFp16 = (value: Value): boolean =>
    (value.constant ?? value.declared)?.type === 'float16' || value.producer?.number('to', 0) === DATA_TYPES.float16;
  if (!graph.values().some(introducesFp16)) return false;
  let hasFp16Layer = false;
  editAllScopes(graph, (scope) => {
    inferShapes(scope);
    hasFp16Layer ||= scope.nodes().some((node) => isLayerOrMatMulNBits(node) && node.results.some(isFp16));
  });
  return hasFp16Layer;
}

/**
 * Returns a copy of a graph in which the float16 result of every arithmetic operator is really rounded to float16. Each
 * result passes through a Flatten and a Reshape back. The CPU provider has float16 kernels for both operators, so it
 * must convert the tensor.
 */
export function simulateFp16Rounding(source: Graph): Graph {
  const copy = source.clone();
  editAllScopes(copy, (graph) => {
    inferShapes(graph);
    const cast = (x: Value, type: ElementType): Value => graph.op('Cast', [x], { to: DATA_TYPES[type] });
    // Without `allowzero`, Reshape reads a size of 0 as "copy from the input", which breaks empty tensors.
    const reshapeAttributes: Attributes = graph.opset < ALLOWZERO_OPSET ? {} : { allowzero: 1 };
    const forceRounding = (x: Value): Value =>
      graph.op('Reshape', [graph.op('Flatten', [x], { axis: 0 }), graph.op('Shape', [x])], reshapeAttributes);
    const arithmeticNodes = graph
      .nodes()
      .filter(({ type }) => !REARRANGING_OPS.has(type) && !CONVERTING_OR_MOVING_OPS.has(type));
    for (const node of arithmeticNodes) {
      // Matrix products get explicit Casts to float32, unless their second input is dequantized. The runtime would add
      // the Casts itself, but inside an If's branch it would then convert the weights again on every run.
      const castsToFp32 =
        ['MatMul', 'Gemm'].includes(node.typeUnlessExcluded) && node.inputs[1]?.producer?.type !== 'DequantizeLinear';
      for (const output of node.results.filter(isFp16)) {
        if (castsToFp32) for (const operand of node.operands) node.replaceInput(operand, cast(operand, 'float32'));
        graph.insertAfterProducer(
          output,
          (raw) => forceRounding(castsToFp32 ? cast(raw, 'float16') : raw),
          output.name,
        );
      }
    }
  });
  return copy;
}

/**
 * Returns the graphs to run on a provider so that FP16's rounding errors show. The CPU computes most FP16 operators in
 * FP32, so there the rounding is simulated, unless the reference model has FP16 layers too.
 */
export function adaptToProvider(
  graphs: readonly Graph[],
  referenceGraphs: readonly Graph[],
  provider: Choice<'provider'> = 'cpu',
): { graphs: readonly Graph[]; simulatesFp16: boolean } {
  const simulatesFp16 =
    provider === 'cpu' && graphs.some(hasFp16LayerOutputs) && !referenceGraphs.some(hasFp16LayerOutputs);
  return { graphs: simulatesFp16 ? graphs.map(simulateFp16Rounding) : graphs, simulatesFp16 };
}
