/** The positions of the channel axes in ONNX's tensor layouts. */

/** The channel axis of a [batch, channels, ...spatial] feature map, or of a Gemm's [rows, channels] input or output. */
export const CHANNEL_AXIS = 1;

/** The output-channel axis of a Conv's weight, which is [output channels, input channels per group, ...kernel]. */
export const WEIGHT_OUTPUT_AXIS = 0;

/** The input-channel axis of a Conv's weight. */
export const WEIGHT_INPUT_AXIS = 1;
