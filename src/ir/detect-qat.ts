import type { Graph } from './graph/graph.js';
import type { Node, Value } from './graph/node.js';
import type { ModelFile } from './onnx/read.js';
import { hasKenosisMetadata } from './onnx/record.js';
import { isLayer, isQuantizeOrDequantize, QUANTIZED_OP_PATTERN } from './operators.js';

/**
 * Recognizes a model from quantization-aware training (QAT). PyTorch, Brevitas and ModelOpt export one with each weight
 * still in float, behind the QuantizeLinear (Q) and DequantizeLinear (DQ) that rounded it in training. Brevitas may
 * instead store integers, with a Clip before the DQ.
 */

/** Returns each layer that reads a dequantized constant, with the DQ. Constant arithmetic or a Transpose may lie between them. */
export function findWeightDequantizers(graph: Graph): Map<Node, Node> {
  const constants = new Set(graph.values().filter(({ constant }) => constant));
  const dequantizersByValue = new Map<Value | undefined, Node>();
  const findAmong = (values: readonly (Value | undefined)[]): Node | undefined =>
    values.map((value) => dequantizersByValue.get(value)).find(Boolean);
  const dequantizersByLayer = new Map<Node, Node>();
  for (const node of graph.nodes()) {
    if (node.operands.every((operand) => constants.has(operand))) {
      const dequantizer = node.type === 'DequantizeLinear' ? node : findAmong(node.operands);
      for (const result of node.results) {
        constants.add(result);
        if (dequantizer) dequantizersByValue.set(result, dequantizer);
      }
    } else if (isLayer(node) || node.type === 'Gather') {
      const dequantizer = findAmong(node.inputs.slice(0, 2));
      if (dequantizer) dequantizersByLayer.set(node, dequantizer);
    }
  }
  return dequantizersByLayer;
}

/** Whether a graph rounds some layer's weights when it runs, and has no integer operator from another quantizer. */
export function isQatGraph(graph: Graph): boolean {
  const quantizedNodes = graph
    .nodes()
    .filter((node) => isQuantizeOrDequantize(node) || QUANTIZED_OP_PATTERN.test(node.type));
  if (!quantizedNodes.length || !quantizedNodes.every(isQuantizeOrDequantize) || hasKenosisMetadata(graph))
    return false;
  return [...findWeightDequantizers(graph).values()].some(({ input: { producer } }) =>
    ['QuantizeLinear', 'Clip'].includes(producer?.type ?? ''),
  );
}

const isQatByFile = new WeakMap<ModelFile, boolean>();

/** Whether a file holds a model from quantization-aware training. */
export function isQatFile(file: ModelFile): boolean {
  const isQat = isQatByFile.get(file) ?? isQatGraph(file.createModernizedGraph());
  isQatByFile.set(file, isQat);
  return isQat;
}
