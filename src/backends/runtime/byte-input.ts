/**
 * Lets a model that takes raw uint8 pixels run on the same samples as its float source.
 *
 * Kenosis can fold image normalization into a model, which then takes NHWC bytes. Samples are always normalized floats,
 * so for such a model they are converted back to the pixels that they came from.
 */

import type { Preprocessing } from '../../common/api/measures.js';
import type { Graph } from '../../ir/graph/graph.js';
import { asFloats, product, type TensorData } from '../../ir/graph/tensor.js';
import { readKenosisMetadata } from '../../ir/onnx/record.js';

const MAX_PIXEL_VALUE = 255;

/** Undoes the normalization of an image tensor, and returns its pixels as uint8 in NHWC layout. */
function toPixelBytes(tensor: TensorData, { layout, channels, mean, std }: Preprocessing): TensorData {
  const values = asFloats(tensor);
  const [batch, ...imageDims] = tensor.dims;
  const spatialDims = layout === 'NCHW' ? imageDims.slice(1) : imageDims.slice(0, 2);
  const pixelsPerImage = product(spatialDims);
  // A Uint8ClampedArray rounds and clamps each value that is stored in it.
  const bytes = new Uint8ClampedArray(values.length).map((_, nhwcIndex) => {
    const channel = nhwcIndex % channels;
    const pixel = Math.floor(nhwcIndex / channels);
    const image = Math.floor(pixel / pixelsPerImage);
    const nchwIndex = (image * channels + channel) * pixelsPerImage + (pixel % pixelsPerImage);
    const normalized = values[layout === 'NCHW' ? nchwIndex : nhwcIndex];
    return MAX_PIXEL_VALUE * (normalized * std[channel] + mean[channel]);
  });
  return { type: 'uint8', dims: [batch, ...spatialDims, channels], data: new Uint8Array(bytes.buffer) };
}

/**
 * Returns a function that adapts a run's inputs to this graph. If the metadata that Kenosis wrote into the model names
 * a byte input, a float tensor for that input is converted to bytes. All other inputs pass through unchanged.
 */
export function createByteInputAdapter(
  graph: Graph,
): (runInputs: Record<string, TensorData>) => Record<string, TensorData> {
  const hasUint8Input = graph.inputs.some(({ declared }) => declared?.type === 'uint8');
  const metadata = hasUint8Input ? readKenosisMetadata(graph, 'The model') : undefined;
  const { byteInput, preprocessing } = metadata ?? {};
  // Each tensor is converted once, so that repeated runs measure only the model's latency.
  const bytesByFloats = new WeakMap<TensorData, TensorData>();
  return (runInputs) => {
    const floats = byteInput === undefined ? undefined : runInputs[byteInput];
    if (!byteInput || !preprocessing || !floats?.type.startsWith('float')) return runInputs;
    const bytes = bytesByFloats.get(floats) ?? toPixelBytes(floats, preprocessing);
    bytesByFloats.set(floats, bytes);
    return { ...runInputs, [byteInput]: bytes };
  };
}
