/**
 * ONNX Runtime's fastest integer Conv kernel reads four input bytes as a word, writes outputs in eights from a block of
 * sixteen, and has a depthwise twin that works on sixteen channels at once. Other counts get a slower, general kernel.
 */
export const CHANNEL_MULTIPLES = { input: 4, output: 8, outputBlock: 16, depthwise: 16 };
