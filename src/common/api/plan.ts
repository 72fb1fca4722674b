/** The entries of a quantization plan, which gives each layer a scheme. docs/reference/formats.md specifies the file. */

/** The activation transforms of a layer whose input is quantized at run time. Each one that is left out is off. */
export interface TransformConfig {
  /** Subtracts each input channel's mean. */
  centering?: boolean;
  /** Scales each input channel, as in SmoothQuant. */
  smoothing?: boolean;
  /** Computes the few largest input channels in float, as in LLM.int8(). */
  outliers?: boolean;
  /** The block size of a Hadamard rotation of the input channels, as in QuaRot. */
  rotation?: number;
  /** Gives each token its own scale. */
  perToken?: boolean;
}

/** How one layer is stored and computed. */
export interface LayerConfig {
  /** The name of a scheme, such as `w8a8-static`. docs/reference/schemes.md lists them. */
  scheme: string;
  /** For group-wise weights: the most consecutive weights that share a scale. */
  groupSize?: number;
  /** For `w4-group`: the ranges of output channels that keep 8 bits, each from its first channel to one past its last. */
  int8Channels?: [number, number][];
  /** For `w8a8-dynamic`: the activation transforms. If absent, they are chosen from the layer's calibration data. */
  transforms?: TransformConfig;
}

/**
 * How the nodes between statically quantized layers, such as activation functions and Adds, get their precision.
 * - `all-int8`: each runs in int8 if it has an integer kernel.
 * - `fastest`: they minimize the predicted time.
 * - A number e: they minimize time + λ · error, where λ is proportional to 2^e.
 * - `most-accurate`: each stays in float, or has 16 bits on an NPU.
 */
export type TradeOff = 'all-int8' | 'fastest' | number | 'most-accurate';

/** What a plan says about one graph of a model, apart from its layers. */
export interface GraphPlan {
  /** The schemes that its layers were chosen from. They also decide how the graph is rewritten. */
  schemes: string[];
  tradeOff: TradeOff;
}
