/**
 * Rewrites an Einsum with a constant weight, and a MatMul or a Gemm whose weight is the left operand, as MatMul(x,
 * weight) between Transposes and Reshapes. Quantized kernels expect the weight as the right operand of a plain product.
 *
 * All three cases are first described as an einsum equation, such as "mk,kn->mn", in which each axis has a *label*.
 */

import { staticAxisSize } from '../../ir/graph/dims.js';
import { type EinsumEquation, parseEinsum } from '../../ir/graph/einsum.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { product } from '../../ir/graph/tensor.js';
import { inheritNameAndPrecision, iterateNodes, type Rewrite } from '../rewrite.js';
import { foldConstants } from './fold-constants.js';

/** Transposes a value whose axes have `labels` so that they are in `order`. Adds no node if they already are. */
function reorderAxes(graph: Graph, value: Value, labels: string[], order: string[]): Value {
  const perm = order.map((label) => labels.indexOf(label));
  return perm.every((axis, index) => axis === index) ? value : graph.op('Transpose', [value], { perm });
}

/** Computes a two-operand equation with one MatMul. Returns undefined if the equation is not a plain contraction. */
function addContractionAsMatMul(graph: Graph, x: Value, weight: Value, equation: EinsumEquation): Value | undefined {
  const [xLabels, weightLabels] = equation.inputs;
  const contracted = xLabels.filter((label) => weightLabels.includes(label));
  const xOnly = xLabels.filter((label) => !contracted.includes(label));
  const weightOnly = weightLabels.filter((label) => !contracted.includes(label));
  const productLabels = [...xOnly, ...weightOnly];
  const weightSize = (label: string): number => staticAxisSize(weight, weightLabels.indexOf(label)) ?? 0;

  const repeatsLabel = [xLabels, weightLabels].some((labels) => new Set(labels).size < labels.length);
  // If a contracted axis differs in size between the operands, an Einsum broadcasts the one of size 1. A MatMul cannot.
  const broadcasts = contracted.some((label) => {
    const xSize = staticAxisSize(x, xLabels.indexOf(label));
    return xSize !== undefined && xSize !== weightSize(label);
  });
  const outputLabelsMatchProduct = String(productLabels.toSorted()) === String(equation.output.toSorted());
  if (repeatsLabel || broadcasts || !contracted.length || !weightOnly.length || !outputLabelsMatchProduct)
    return undefined;

  // A 0 in a Reshape's shape copies the input's size on that axis.
  const reshapeTrailingAxes = (value: Value, sizes: number[]): Value =>
    graph.op('Reshape', [value, graph.ints([...xOnly.map(() => 0), ...sizes])]);
  const contractedSize = product(contracted.map(weightSize));
  const orderedWeight = reorderAxes(graph, weight, weightLabels, [...contracted, ...weightOnly]);
  const matrix = graph.op('Reshape', [orderedWeight, graph.ints([contractedSize, -1])]);
  const orderedX = reorderAxes(graph, x, xLabels, [...xOnly, ...contracted]);
  const flattenedX = contracted.length > 1 ? reshapeTrailingAxes(orderedX, [contractedSize]) : orderedX;
  const flatResult = graph.op('MatMul', [flattenedX, matrix]);
  const result = weightOnly.length > 1 ? reshapeTrailingAxes(flatResult, weightOnly.map(weightSize)) : flatResult;
  return reorderAxes(graph, result, productLabels, equation.output);
}

/**
 * Describes a node as an equation whose inputs are [x, weight]. Returns undefined if the node needs no rewrite or
 * allows none.
 */
function describeAsEinsum(node: Node, x: Value, weight: Value): EinsumEquation | undefined {
  const isWeightOnLeft = node.input === weight;
  if (node.typeUnlessExcluded === 'Einsum') {
    const ranks = node.operands.map(({ dims }) => dims?.length);
    const equation = parseEinsum(node, ranks);
    return equation && isWeightOnLeft ? { ...equation, inputs: equation.inputs.toReversed() } : equation;
  }
  if (!isWeightOnLeft || weight.dims?.length !== 2 || !x.dims) return undefined;
  // The product is weight[m, k] · x[k, n].
  if (node.typeUnlessExcluded === 'Gemm') {
    const xLabels = node.number('transB', 0) ? ['n', 'k'] : ['k', 'n'];
    const weightLabels = node.number('transA', 0) ? ['k', 'm'] : ['m', 'k'];
    return { inputs: [xLabels, weightLabels], output: ['m', 'n'] };
  }
  // In a MatMul, x may also have batch axes, or be a vector.
  const batchLabels = x.dims.slice(2).map((_, axis) => String(axis));
  const columnLabels = x.dims.length > 1 ? ['n'] : [];
  const xLabels = [...batchLabels, 'k', ...columnLabels];
  return { inputs: [xLabels, ['m', 'k']], output: [...batchLabels, 'm', ...columnLabels] };
}

/** Completes a Gemm from its plain matrix product: alpha · product + beta · C. */
function addGemmScalingAndBias(graph: Graph, gemm: Node, matrixProduct: Value): Value {
  const scaleBy = (value: Value, attribute: string): Value =>
    graph.op('Mul', [value, graph.scalar(gemm.number(attribute, 1))]);
  const addend = gemm.inputs[2];
  const scaledProduct = scaleBy(matrixProduct, 'alpha');
  return addend ? graph.op('Add', [scaledProduct, scaleBy(addend, 'beta')]) : scaledProduct;
}

/** Rewrites each matching product, and then folds the Transposes and Reshapes of the weights into constants. */
export const weightsToTheRight: Rewrite = {
  name: 'weights-to-the-right',
  async apply(graph, settings) {
    const revisionBefore = graph.revision;
    for (const node of iterateNodes(graph, 'Einsum', 'MatMul', 'Gemm')) {
      const factors = node.typeUnlessExcluded === 'Gemm' ? node.operands.slice(0, 2) : node.operands;
      const weight = factors.find(({ constant }) => constant?.type === 'float32' && constant.size);
      const x = factors.find(({ constant }) => !constant);
      if (!x || !weight || factors.length !== 2) continue;
      const equation = describeAsEinsum(node, x, weight);
      const result = equation && addContractionAsMatMul(graph, x, weight, equation);
      if (!result) continue;

      // The new MatMul takes the name by which the user knows the layer.
      let matMul = result.producer;
      while (matMul && matMul.typeUnlessExcluded !== 'MatMul') matMul = matMul.input.producer;
      if (matMul) inheritNameAndPrecision(matMul, node);
      graph.replace(
        node.output,
        node.typeUnlessExcluded === 'Gemm' ? addGemmScalingAndBias(graph, node, result) : result,
      );
    }
    if (graph.revision !== revisionBefore) await foldConstants.apply(graph, settings);
  },
};
