/**
 * Tuning values of the fp16 conversion. A node that exceeds one of the limits stays in fp32, so looser limits convert
 * more nodes, at more risk of overflow or lost precision.
 */

export const FP16_DEFAULTS = {
  /**
   * A node stays in fp32 if a tensor that it reads or writes was observed to exceed this absolute value. Empirical. It
   * is a quarter of fp16's maximum of 65,504, which leaves a margin for other samples and for partial sums.
   */
  maxMagnitude: 16000,
  /**
   * The limit that replaces `maxMagnitude` for activations measured on one synthetic sample, which needs a wider
   * margin. Empirical.
   */
  maxMagnitudeOnSyntheticSample: 1000,
  /**
   * An activation whose largest absolute value is below this stays in fp32. Empirical. It is 32 times fp16's smallest
   * normal number, since a tensor's typical values are far below its largest.
   */
  minActivationMagnitude: 2 ** -9,
  /**
   * An average pool, ReduceMean or ReduceSum stays in fp32 if it adds up more than this many elements for each output.
   * A longer fp16 accumulation loses its small terms. Empirical.
   */
  maxSumTerms: 256,
  /** How many nodes upstream of a precision-sensitive operator, such as Log or Sqrt, also stay in fp32. Empirical. */
  fp32DepthBeforeSensitiveOps: 3,
  /**
   * The number of times that a graph is run, on different inputs, to find which If branches are taken. A branch that is
   * never taken stays in fp32. Empirical. More runs find rarer branches, and take more memory.
   */
  branchDiscoveryCalls: 32,
  /**
   * The number of calibration samples on which the model is run before the conversion, to find which branches of its
   * If nodes are taken. Empirical. More samples find rarer branches, but take more memory: one sample can call a graph
   * many times, as in text generation, and the inputs of those calls are kept.
   */
  branchDiscoverySamples: 16,
} as const;
