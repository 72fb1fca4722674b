/**
 * Finds the *first layers* that the other rewrites in this folder speed up: ungrouped int8 Convs that miss ONNX
 * Runtime's fast kernel only because they have fewer than four input channels. In practice, that is the Conv that reads
 * the image.
 */

import { FAST_INT8_CONV_CHANNELS } from '../../../backends/targets/channel-multiples.js';
import type { CostModel } from '../../../backends/targets/costs.js';
import { staticSpatialDims } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { asConv, type ConvGeometry, computeConvGeometry, type Layer } from '../../../ir/graph/layer.js';
import type { Value } from '../../../ir/graph/node.js';
import { iterateInt8Nodes } from '../../rewrite.js';

/** A Conv with too few input channels for the fast int8 kernel. */
export interface FirstLayer {
  conv: Layer;
  /** Present only if the input's spatial size is static. */
  staticShape?: {
    /** The input's height and width. */
    spatialDims: readonly number[];
    /** The Conv's kernel, strides, padding and output size on that input. */
    geometry: ConvGeometry;
  };
  /** Whether the Conv's input is transposed from a channels-last (NHWC) tensor. */
  channelsLast: boolean;
}

/** Returns the NHWC tensor that an NCHW feature map is transposed from, if there is one. */
export function findChannelsLastSource({ producer }: Value): Value | undefined {
  return producer?.type === 'Transpose' && String(producer.ints('perm')) === '0,3,1,2' ? producer.input : undefined;
}

/** Yields the graph's first layers. The caller may rewrite each one before it takes the next. */
export function* findFirstLayers(graph: Graph, costs: CostModel): Generator<FirstLayer> {
  for (const node of iterateInt8Nodes(graph, 'Conv')) {
    const conv = asConv(node);
    if (conv?.groups !== 1 || conv.inputChannelsPerGroup >= FAST_INT8_CONV_CHANNELS.inputMultiple) continue;
    // The fast kernel also needs at least one full tile of output channels, and a count that is a suitable multiple.
    const outputsSuitFastKernel =
      conv.outputChannels >= FAST_INT8_CONV_CHANNELS.outputTileSize &&
      conv.outputChannels % costs.convOutputMultiple === 0;
    if (!outputsSuitFastKernel) continue;
    const channelsLast = findChannelsLastSource(node.input) !== undefined;
    const spatialDims = staticSpatialDims(node.input);
    const staticShape = spatialDims && { spatialDims, geometry: computeConvGeometry(conv, spatialDims) };
    yield { conv, staticShape, channelsLast };
  }
}
