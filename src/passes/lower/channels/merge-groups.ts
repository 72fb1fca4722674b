/**
 * Rewrites a grouped Conv, which never gets ONNX Runtime's fast int8 kernel, as dense (single-group) Convs, which do.
 *
 * Neighbouring groups merge into one dense Conv with block-diagonal weights. Each such Conv is called a *part* in this
 * file, and several parts run between a Split and a Concat. Fewer parts multiply more zeros, so the cost model chooses
 * their number.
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
import { CHANNEL_AXIS } from '../../axes.js';
import { iterateInt8Nodes, type Rewrite } from '../../rewrite.js';

/**
 * Returns the number of dense parts with the lowest predicted time, and that time in nanoseconds as `cost`. If the Conv
 * is ungrouped or is fastest unchanged, `partCount` is absent and `cost` is the unchanged Conv's time.
 */
export function findCheapestGrouping(conv: ConvSizes, costs: CostModel): { partCount?: number; cost: number } {
  const { inputChannels, outputChannels, groups, outputPixels } = conv;
  const partCounts = Array.from({ length: groups }, (_, index) => index + 1).filter(
    (partCount) => groups % partCount === 0,
  );
  const groupings = partCounts.map((partCount) => {
    const partSizes = {
      ...conv,
      inputChannels: inputChannels / partCount,
      outputChannels: outputChannels / partCount,
      groups: 1,
    };
    const partTime = estimateIntegerConvTime(costs, partSizes);
    const splitAndConcatTime =
      partCount > 1
        ? partCount *
          estimateKernelTime(costs, 'integerCopy', (outputPixels * (inputChannels + outputChannels)) / partCount)
        : 0;
    return { partCount, cost: partCount * partTime + splitAndConcatTime };
  });
  const cheapest = groupings.reduce((best, grouping) => (grouping.cost < best.cost ? grouping : best));
  const unchangedTime = estimateIntegerConvTime(costs, conv);
  return groups > 1 && cheapest.cost < unchangedTime ? cheapest : { cost: unchangedTime };
}

/**
 * Returns the block-diagonal weights of the dense Conv with index `partIndex`, when a grouped Conv is divided into
 * `partCount` of them.
 */
export function buildBlockDiagonalWeights(layer: Layer, partIndex: number, partCount: number): Tensor {
  const { weight, groups, inputChannelsPerGroup, kernelPositions } = layer;
  const partOutputChannels = layer.outputChannels / partCount;
  const partInputChannels = (groups * inputChannelsPerGroup) / partCount;
  const weightsPerOutput = inputChannelsPerGroup * kernelPositions;
  return createLazyTensor([partOutputChannels, partInputChannels, ...weight.dims.slice(2)], () => {
    const source = weight.floats();
    const result = new Float32Array(partOutputChannels * partInputChannels * kernelPositions);
    for (let output = 0; output < partOutputChannels; output++) {
      const sourceStart = (partIndex * partOutputChannels + output) * weightsPerOutput;
      const resultStart = (output * partInputChannels + firstInputChannel(layer, output)) * kernelPositions;
      result.set(source.subarray(sourceStart, sourceStart + weightsPerOutput), resultStart);
    }
    return result;
  });
}

/** Adds the Split and the dense Convs, and returns each Conv's output. */
function addDenseParts(graph: Graph, layer: Layer, partCount: number): Value[] {
  const { node } = layer;
  const partOutputChannels = layer.outputChannels / partCount;
  const splitSizes = new Array<number>(partCount).fill((layer.groups * layer.inputChannelsPerGroup) / partCount);
  return graph.split(node.input, splitSizes, CHANNEL_AXIS).map((input, partIndex) => {
    const conv = graph.addNode(
      'Conv',
      [input],
      { ...Object.fromEntries(node.attributes), group: 1 },
      `${node.id}_part`,
    );
    conv.name = conv.id;
    conv.layer = node.layer;
    const bias = layer.bias?.floats().subarray(partIndex * partOutputChannels, (partIndex + 1) * partOutputChannels);
    setWeights(graph, conv, buildBlockDiagonalWeights(layer, partIndex, partCount), bias);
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
      const { partCount } = findCheapestGrouping(getConvSizes(layer), target.costs);
      if (partCount === 1) {
        setWeights(graph, node, buildBlockDiagonalWeights(layer, 0, 1));
        node.setAttributes({ group: 1 });
      } else if (partCount) {
        // A following ReLU moves before the Concat, so that it still fuses into each Conv.
        const relu = findFollowingActivation(node, ['Relu']);
        const partResults = addDenseParts(graph, layer, partCount).map((output) =>
          relu ? graph.op(relu.type, [output, ...relu.inputs.slice(1)]) : output,
        );
        graph.replace((relu ?? node).output, graph.op('Concat', partResults, { axis: 1 }));
      }
    }
  },
};
