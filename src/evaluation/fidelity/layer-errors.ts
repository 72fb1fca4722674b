import { withSessions } from '../../backends/runtime/session.js';
import { decibels } from '../../common/math.js';
import type { Dataset } from '../../data/dataset.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { asFloats, product, type TensorData } from '../../ir/graph/tensor.js';
import { WEIGHTED_OPS } from '../../ir/operators.js';

export interface LayerError {
  name: string;
  /** Of the layer's result against FP32, with all the error that came before it. */
  sqnr: number;
}

const SAMPLES = 8;
/** What a quantizer may fold into a layer, or put between it and the tensor that keeps a name. */
const TRAILING =
  /^(BatchNormalization|Relu|Clip|LeakyRelu|HardSwish|Add|Mul|Identity|QuantizeLinear|DequantizeLinear)$/;

/** A layer's output and the unbranched tensors after it, the last first. */
function trail(layer: Node): Value[] {
  const values = [layer.output];
  for (let next = layer.output.soleConsumer; next && TRAILING.test(next.type); next = next.output.soleConsumer) {
    if (next.operands.filter(({ producer }) => producer?.operands.some((v) => !v.constant)).length > 1) break;
    values.unshift(next.output);
  }
  return values;
}

/** Sums for a straight-line fit in each channel: quantizers rescale channels, and that is no error. */
class ChannelFit {
  readonly #sums: Float64Array[] = [];

  add(want: TensorData, got: TensorData, channelsLast: boolean): void {
    const axis = channelsLast ? want.dims.length - 1 : 1;
    const outer = product(want.dims.slice(0, axis));
    const inner = product(want.dims.slice(axis + 1));
    // A quantizer may have padded the channels.
    if (got.data.length !== outer * got.dims[axis] * inner || got.dims[axis] < want.dims[axis]) return;
    const a = asFloats(want);
    const b = asFloats(got);
    for (let c = 0; c < want.dims[axis]; c++) {
      this.#sums[c] ??= new Float64Array(6);
      const sums = this.#sums[c];
      for (let n = 0; n < outer; n++) {
        for (let i = 0; i < inner; i++) {
          const y = a[(n * want.dims[axis] + c) * inner + i];
          const x = b[(n * got.dims[axis] + c) * inner + i];
          sums[0]++;
          sums[1] += x;
          sums[2] += y;
          sums[3] += x * x;
          sums[4] += y * y;
          sums[5] += x * y;
        }
      }
    }
  }

  sqnr(): number | undefined {
    let signal = 0;
    let noise = 0;
    for (const [n, x, y, xx, yy, xy] of this.#sums) {
      const varianceX = xx - (x * x) / n;
      const covariance = xy - (x * y) / n;
      const residual = Math.max(0, yy - (y * y) / n - (varianceX > 0 ? covariance ** 2 / varianceX : 0));
      signal += yy;
      noise += (residual * n) / (n - 2);
    }
    return this.#sums[0]?.[0] > 2 ? decibels(signal, noise) : undefined;
  }
}

/** Follows the error through the model, at each layer whose result has the same name in both. */
export async function measureLayerErrors(original: Graph, quantized: Graph, data: Dataset): Promise<LayerError[]> {
  const isFloat = (value: Value | undefined): boolean =>
    value?.producer !== undefined && value.producer.type !== 'QuantizeLinear';
  const points = original.nodes().flatMap((layer) => {
    const shared =
      layer.isStandardDomain && WEIGHTED_OPS.has(layer.type)
        ? trail(layer).find(({ name }) => isFloat(quantized.find(name)))
        : undefined;
    return shared ? [{ layer, tensor: shared.name, fit: new ChannelFit() }] : [];
  });
  if (!points.length) return [];
  const names = [...new Set(points.map(({ tensor }) => tensor))];
  await withSessions(
    [original.extractOutputs(names), quantized.extractOutputs(names)],
    { optimization: 'disabled' },
    async ([first, second]) => {
      for await (const { feed } of data.take(SAMPLES).stream('Following the error')) {
        const want = await first.run(feed);
        const got = await second.run(feed);
        for (const { layer, tensor, fit } of points) fit.add(want[tensor], got[tensor], layer.type === 'MatMul');
      }
    },
  );
  return points.flatMap(({ layer, fit }) => {
    const sqnr = fit.sqnr();
    return sqnr === undefined ? [] : [{ name: layer.label, sqnr }];
  });
}
