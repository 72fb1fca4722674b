/** Measures the SQNR after each weighted layer of a quantized model, to show where the error builds up. */

import { withSessions } from '../../backends/runtime/session.js';
import { decibels } from '../../common/math.js';
import type { Dataset } from '../../data/dataset.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { asFloats, product, type TensorData } from '../../ir/graph/tensor.js';
import { WEIGHTED_OPS } from '../../ir/operators.js';

export interface LayerError {
  name: string;
  /** The SQNR in dB of the layer's output against FP32's. It includes the errors of all earlier layers. */
  sqnr: number;
}

/** The most samples on which the layers are compared. */
const MAX_SAMPLES = 8;
/** The operators that a quantizer may fuse into a layer or insert after it, which can remove or rename the layer's output. */
const TRAILING_OPS =
  /^(BatchNormalization|Relu|Clip|LeakyRelu|HardSwish|Add|Mul|Identity|QuantizeLinear|DequantizeLinear)$/;

/**
 * Returns the tensors that can stand for a layer's output: its own, and those of the trailing operators after it. The
 * last operator's output comes first, and the layer's output last.
 */
function listOutputChain(layer: Node): Value[] {
  // This is false for a constant, a dequantized weight and a graph input.
  const isComputedFromActivation = ({ producer }: Value): boolean =>
    Boolean(producer?.operands.some(({ constant }) => !constant));
  const chain = [layer.output];
  for (let next = layer.output.soleConsumer; next && TRAILING_OPS.test(next.type); next = next.output.soleConsumer) {
    // A node that joins two branches, such as a residual Add, is not part of the layer.
    if (next.operands.filter(isComputedFromActivation).length > 1) break;
    chain.unshift(next.output);
  }
  return chain;
}

/** The sums for a least-squares fit of FP32's values (y) to the quantized model's (x). */
interface RegressionSums {
  count: number;
  x: number;
  y: number;
  xx: number;
  yy: number;
  xy: number;
}

/**
 * Fits a straight line in each channel, and counts only the residual as error. Cross-layer equalization deliberately
 * scales and shifts the channels of intermediate tensors, so a direct comparison would report errors that later layers
 * undo.
 */
class PerChannelRegression {
  readonly #channels: RegressionSums[] = [];

  add(reference: TensorData, quantized: TensorData, channelsLast: boolean): void {
    const axis = channelsLast ? reference.dims.length - 1 : 1;
    const outerSize = product(reference.dims.slice(0, axis));
    const innerSize = product(reference.dims.slice(axis + 1));
    const referenceChannelCount = reference.dims[axis];
    const quantizedChannelCount = quantized.dims[axis];
    // The quantized tensor may have extra channels of padding. With any other difference in shape, it cannot be compared.
    if (
      quantized.data.length !== outerSize * quantizedChannelCount * innerSize ||
      quantizedChannelCount < referenceChannelCount
    )
      return;
    const referenceValues = asFloats(reference);
    const quantizedValues = asFloats(quantized);
    for (let channel = 0; channel < referenceChannelCount; channel++) {
      this.#channels[channel] ??= { count: 0, x: 0, y: 0, xx: 0, yy: 0, xy: 0 };
      const sums = this.#channels[channel];
      for (let outer = 0; outer < outerSize; outer++) {
        for (let inner = 0; inner < innerSize; inner++) {
          const y = referenceValues[(outer * referenceChannelCount + channel) * innerSize + inner];
          const x = quantizedValues[(outer * quantizedChannelCount + channel) * innerSize + inner];
          sums.count++;
          sums.x += x;
          sums.y += y;
          sums.xx += x * x;
          sums.yy += y * y;
          sums.xy += x * y;
        }
      }
    }
  }

  /** Returns the SQNR in dB, or undefined if a channel has too few values for a fit to leave any residual. */
  sqnr(): number | undefined {
    let signal = 0;
    let noise = 0;
    for (const { count, x, y, xx, yy, xy } of this.#channels) {
      const centeredXX = xx - (x * x) / count;
      const centeredYY = yy - (y * y) / count;
      const centeredXY = xy - (x * y) / count;
      const explained = centeredXX > 0 ? centeredXY ** 2 / centeredXX : 0;
      const residual = Math.max(0, centeredYY - explained);
      signal += yy;
      // The slope and the intercept use up two degrees of freedom.
      noise += (residual * count) / (count - 2);
    }
    return this.#channels[0]?.count > 2 ? decibels(signal, noise) : undefined;
  }
}

/**
 * Runs both graphs on a few samples, and returns the SQNR of each layer. The SQNR is measured on the latest tensor of
 * `listOutputChain` that the quantized graph has in float under the same name. A layer with no such tensor is left out.
 */
export async function measureLayerErrors(original: Graph, quantized: Graph, data: Dataset): Promise<LayerError[]> {
  const isFloatInQuantizedGraph = ({ name }: Value): boolean => {
    const producer = quantized.find(name)?.producer;
    return producer !== undefined && producer.type !== 'QuantizeLinear';
  };
  const observed = original
    .nodes()
    .filter((node) => node.isStandardDomain && WEIGHTED_OPS.has(node.type))
    .flatMap((layer) => {
      const tensor = listOutputChain(layer).find(isFloatInQuantizedGraph);
      return tensor ? [{ layer, tensorName: tensor.name, regression: new PerChannelRegression() }] : [];
    });
  if (!observed.length) return [];
  const tensorNames = [...new Set(observed.map(({ tensorName }) => tensorName))];
  await withSessions(
    [original.extractOutputs(tensorNames), quantized.extractOutputs(tensorNames)],
    { optimization: 'disabled' },
    async ([originalSession, quantizedSession]) => {
      for await (const { feed } of data.subsample(MAX_SAMPLES).stream('Measuring per-layer error')) {
        const originalTensors = await originalSession.run(feed);
        const quantizedTensors = await quantizedSession.run(feed);
        for (const { layer, tensorName, regression } of observed)
          regression.add(originalTensors[tensorName], quantizedTensors[tensorName], layer.type === 'MatMul');
      }
    },
  );
  return observed.flatMap(({ layer, regression }) => {
    const sqnr = regression.sqnr();
    return sqnr === undefined ? [] : [{ name: layer.displayName, sqnr }];
  });
}
