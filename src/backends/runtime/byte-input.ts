import type { Preprocessing } from '../../common/api/measures.js';
import { required } from '../../common/errors.js';
import type { Graph } from '../../ir/graph/graph.js';
import { asFloats, product, type TensorData } from '../../ir/graph/tensor.js';
import { readRecord } from '../../ir/onnx/record.js';

/** The pixels that a tensor was normalized from, channels last. */
function bytesBehind(tensor: TensorData, { layout, channels, mean, std }: Preprocessing): TensorData {
  const values = asFloats(tensor);
  const [batch, ...rest] = tensor.dims;
  const sides = layout === 'NCHW' ? rest.slice(1) : rest.slice(0, 2);
  const area = product(sides);
  const data = new Uint8ClampedArray(values.length).map((_, at) => {
    const [c, pixel] = [at % channels, Math.floor(at / channels)];
    const from = layout === 'NCHW' ? (Math.floor(pixel / area) * channels + c) * area + (pixel % area) : at;
    return 255 * (values[from] * std[c] + mean[c]);
  });
  return { type: 'uint8', dims: [batch, ...sides, channels], data: new Uint8Array(data.buffer) };
}

/** A model that takes bytes gets them in place of its source's floats, so both can be given one sample. Each is converted once. */
export function createByteInputAdapter(graph: Graph): (feed: Record<string, TensorData>) => Record<string, TensorData> {
  const takesBytes = graph.inputs.some(({ declared }) => declared?.type === 'uint8');
  const { byteInput, preprocessing } = (takesBytes && readRecord(graph, 'The model')) || {};
  const converted = new WeakMap<TensorData, TensorData>();
  return (feed) => {
    const floats = byteInput === undefined ? undefined : feed[byteInput];
    if (!byteInput || !preprocessing || !floats?.type.startsWith('float')) return feed;
    converted.set(floats, converted.get(floats) ?? bytesBehind(floats, preprocessing));
    return { ...feed, [byteInput]: required(converted.get(floats), 'bytes') };
  };
}
