import { CHANNEL_MULTIPLES } from '../../../backends/targets/channel-multiples.js';
import { staticSpatialDims } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { asConv, type ConvGeometry, computeConvGeometry, type Layer } from '../../../ir/graph/layer.js';
import type { Value } from '../../../ir/graph/node.js';
import { liveInt8Nodes } from '../../rewrite.js';

/** A dense Conv on a tensor with too few channels for the fast kernel: in practice, the one that reads the image. */
export interface FirstLayer {
  conv: Layer;
  /** Its height, its width and its window over them, if they are the same for every input. */
  fixed?: { map: readonly number[]; window: ConvGeometry };
  /** The input arrives channels-last, and is transposed just for this. */
  channelsLast: boolean;
}

/** The channels-last tensor that a map was transposed from. */
export function findChannelsLastSource({ producer }: Value): Value | undefined {
  return producer?.type === 'Transpose' && String(producer.ints('perm')) === '0,3,1,2' ? producer.input : undefined;
}

export function* findFirstLayers(graph: Graph): Generator<FirstLayer> {
  const { input, output, outputBlock: leastOutput } = CHANNEL_MULTIPLES;
  for (const node of liveInt8Nodes(graph, 'Conv')) {
    const conv = asConv(node);
    if (conv?.groups !== 1 || conv.groupInputs >= input || conv.outputs < leastOutput || conv.outputs % output)
      continue;
    const channelsLast = findChannelsLastSource(node.input) !== undefined;
    const map = staticSpatialDims(node.input);
    yield { conv, fixed: map && { map, window: computeConvGeometry(conv, map) }, channelsLast };
  }
}
