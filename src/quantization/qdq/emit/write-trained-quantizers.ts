import type { Target } from '../../../backends/targets/targets.js';
import { required } from '../../../common/errors.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { findDequantizeProducer } from '../../../ir/graph/qdq.js';
import type { QuantParams } from '../qdq-plan.js';

/**
 * Finishes the Q/DQ pair of a trained quantizer (see `ir/trained-quantizers.ts`), whose Clip precedes the pair's Q. The Q
 * saturates at the limits of its type, so the Clip is needed only if the quantizer has fewer levels than that type.
 */

const INT8_LIMITS = [-128, 127];
const UINT8_LIMITS = [0, 255];

/** Removes a trained quantizer's float Clip, or moves it after the Q, so that the node before it can fuse with the Q. */
export function writeTrainedQuantizer(
  graph: Graph,
  clip: Node,
  { type, zeroPoint }: QuantParams,
  target: Target,
): void {
  const { minLevel, maxLevel } = required(clip.trainedQuantizer, 'trained quantizer');
  const quantize = required(clip.output.soleConsumer, 'Q');
  const [lowestValue, highestValue] = type === 'int8' ? INT8_LIMITS : UINT8_LIMITS;
  const clipsBelow = zeroPoint + minLevel > lowestValue;
  const clipsAbove = zeroPoint + maxLevel < highestValue;
  clip.trainedQuantizer = undefined;

  let input = clip.input;
  if (!target.opsOnQuantizedValues.includes('Relu')) {
    // This target allows no node between a Q and its DQ, but fuses a float activation function before the Q.
    if (clipsAbove || (clipsBelow && minLevel < 0)) input = clip.output;
    else if (clipsBelow) input = graph.op('Relu', [input]);
  } else if (clipsAbove) {
    const addClip = (quantized: Value): Value =>
      graph.op('Clip', [quantized, undefined, graph.scalar(zeroPoint + maxLevel, type)]);
    graph.insertAfterProducer(quantize.output, addClip, `${quantize.id}_unclipped`);
  }
  // ONNX Runtime would merge two consecutive pairs into one with a new scale. A one-input Sum is a fusion barrier.
  if (findDequantizeProducer(input) && target.implicitlyFusedOps.length) input = graph.op('Sum', [input]);
  quantize.setInput(0, input);
  graph.removeIfUnused(clip);
}
