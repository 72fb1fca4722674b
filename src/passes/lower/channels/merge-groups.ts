/**
 * Rewrites a grouped Conv, which never gets ONNX Runtime's fast int8 kernel, as dense (single-group) Convs, which do.
 *
 * Neighbouring groups merge into one dense Conv with block-diagonal weights. Each such Conv is a *part*, and several
 * parts run between a Split and a Concat. Fewer parts multiply more zeros, so the cost model chooses their number.
 */

import {
  type ConvSizes,
  type CostModel,
  estimateIntegerConvTime,
  estimateKernelTime,
  getConvSizes,
} from '../../../backends/targets/costs.js';
import { allowsInt8KernelRewrites } from '../../../backends/targets/settings.js';
import type { Graph } from '../../../ir/graph/graph.js';
import {
  asConv,
  createLazyTensor,
  firstInputChannel,
  isDepthwise,
  type Layer,
  setWeights,
} from '../../../ir/graph/layer.js';
import type { Value } from '../../../ir/graph/node.js';
import type { Tensor } from '../../../ir/graph/tensor.js';
import { findFollowingActivation } from '../../../ir/operators.js';
import { iterateInt8Nodes, type Rewrite } from '../../rewrite.js';

/**
 * Returns the number of dense parts with the lowest predicted time, and that time as `cost`. `parts` is absent if the
 * Conv is fastest as it is.
 */
export function findCheapestGrouping(conv: ConvSizes, costs: CostModel): { parts?: number; cost: number } {
  const { inputChannels: inputs, outputChannels: outputs, groups, outputPixels: pixels } = conv;
  const partCounts = Array.from({ length: groups }, (_, index) => index + 1).filter((parts) => groups % parts === 0);
  const options = partCounts.map((parts) => {
    const partSizes = { ...conv, inputChannels: inputs / parts, outputChannels: outputs / parts, groups: 1 };
    const partTime = estimateIntegerConvTime(costs, partSizes);
    const splitAndConcatTime =
      parts > 1 ? parts * estimateKernelTime(costs, 'integerCopy', (pixels * (inputs + outputs)) / parts) : 0;
    return { parts, cost: parts * partTime + splitAndConcatTime };
  });
  const cheapest = options.reduce((best, option) => (option.cost < best.cost ? option : best));
  const unchangedTime = estimateIntegerConvTime(costs, conv);
  return groups > 1 && cheapest.cost < unchangedTime ? cheapest : { cost: unchangedTime };
}

/**
 * Returns the block-diagonal weights of the dense Conv with index `part`, when a grouped Conv is divided into `parts`.
 */
export function buildBlockDiagonalWeights(layer: Layer, part: number, parts: number): Tensor {
  // `taps` is the number of spatial positions in the kernel.
  const { weight, groups, inputChannelsPerGroup, kernelPositions: taps } = layer;
  const partOutputs = layer.outputChannels / parts;
  const partInputs = (groups * inputChannelsPerGroup) / parts;
  const weightsPerOutput = inputChannelsPerGroup * taps;
  return createLazyTensor([partOutputs, partInputs, ...weight.dims.slice(2)], () => {
    const source = weight.floats();
    const result = new Float32Array(partOutputs * partInputs * taps);
    for (let output = 0; output < partOutputs; output++) {
      const sourceStart = (part * partOutputs + output) * weightsPerOutput;
      const resultStart = (output * partInputs + firstInputChannel(layer, output)) * taps;
      result.set(source.subarray(sourceStart, sourceStart + weightsPerOutput), resultStart);
    }
    return result;
  });
}

/** Adds the Split and the dense Convs, and returns each Conv's output. */
function addDenseParts(graph: Graph, layer: Layer, parts: number): Value[] {
  const { node } = layer;
  const partOutputs = layer.outputChannels / parts;
  const splitSizes = new Array<number>(parts).fill((layer.groups * layer.inputChannelsPerGroup) / parts);
  return graph.split(node.input, splitSizes, 1).map((input, part) => {
    const conv = graph.addNode(
      'Conv',
      [input],
      { ...Object.fromEntries(node.attributes), group: 1 },
      `${node.id}_part`,
    );
    conv.name = conv.id;
    conv.displayNameBeforeSplit = node.displayName;
    const bias = layer.bias?.floats().subarray(part * partOutputs, (part + 1) * partOutputs);
    setWeights(graph, conv, buildBlockDiagonalWeights(layer, part, parts), bias);
    return conv.output;
  });
}

/** Rewrites each int8 Conv that is grouped but not depthwise, if that is predicted to be faster. */
export const mergeGroups: Rewrite = {
  name: 'merge-groups',
  isEnabled: allowsInt8KernelRewrites,
  apply(graph, { target }) {
    for (const node of iterateInt8Nodes(graph, 'Conv')) {
      const layer = asConv(node);
      if (!layer || layer.groups === 1 || isDepthwise(layer)) continue;
      const { parts } = findCheapestGrouping(getConvSizes(layer), target.costs);
      if (parts === 1) {
        setWeights(graph, node, buildBlockDiagonalWeights(layer, 0, 1));
        node.setAttributes({ group: 1 });
      } else if (parts) {
        // A following ReLU moves before the Concat, so that it still fuses into each Conv.
        const relu = findFollowingActivation(node, ['Relu']);
        const partOutputs = addDenseParts(graph, layer, parts).map((output) =>
          relu ? graph.op(relu.type, [output, ...relu.inputs.slice(1)]) : output,
        );
        graph.replace((relu ?? node).output, graph.op('Concat', partOutputs, { axis: 1 }));
      }
    }
  },
};
