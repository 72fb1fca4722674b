import type { Graph } from '../graph/graph.js';
import { asConv, type Layer, type Window, windowOf } from '../graph/layer.js';
import { CHANNEL_MULTIPLES } from '../targets/targets.js';
import { liveNodes } from './rewrite.js';

/** A dense Conv on a tensor with too few channels for the fast kernel: in practice, the one that reads the image. */
export interface FirstLayer {
  conv: Layer;
  shape: readonly number[];
  window: Window;
  /** The input arrives channels-last, and is transposed just for this. */
  channelsLast: boolean;
}

export function* firstLayers(graph: Graph): Generator<FirstLayer> {
  const { input, output, leastOutput } = CHANNEL_MULTIPLES;
  for (const node of liveNodes(graph, 'Conv')) {
    const [conv, { shape, producer }] = [asConv(node), node.input];
    if (
      !shape ||
      conv?.groups !== 1 ||
      conv.groupInputs >= input ||
      conv.outputs < leastOutput ||
      conv.outputs % output
    )
      continue;
    const channelsLast = producer?.type === 'Transpose' && String(producer.ints('perm')) === '0,3,1,2';
    yield { conv, shape, window: windowOf(conv, shape.slice(2)), channelsLast };
  }
}

/** One axis of a kernel, once `block` neighbouring pixels are the channels of one. */
export interface BlockedAxis {
  taps: number;
  padsBefore: number;
  padsAfter: number;
  /** For an offset from the window's nominal start: the new tap that reads it, and its place within the block. */
  locate(offset: number): [tap: number, phase: number];
}

/** `reach` is how many pixels a window spans. The new Conv has stride 1, and `outputs` results along the axis. */
export function blockAxis(size: number, block: number, padding: number, reach: number, outputs: number): BlockedAxis {
  const padsBefore = Math.ceil(padding / block);
  const locate = (offset: number): [number, number] => {
    const at = offset - padding + padsBefore * block;
    return [Math.floor(at / block), at % block];
  };
  const taps = locate(reach - 1)[0] + 1;
  return { taps, padsBefore, padsAfter: outputs + taps - 1 - size / block - padsBefore, locate };
}
