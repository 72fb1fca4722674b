/** Tuning values of the fp16 conversion. Each trades the number of nodes that run in fp16 against numerical safety. */

export const FP16_DEFAULTS = {
  /**
   * The largest absolute value of a tensor that is converted. Empirical. It is a quarter of fp16's maximum of 65,504,
   * which leaves a margin for other samples and for partial sums.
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
   * The largest number of terms in a sum that is converted. A longer fp16 accumulation loses its small terms.
   * Empirical.
   */
  maxSumTerms: 256,
  /** How many nodes upstream of a precision-sensitive operator, such as Log or Sqrt, also stay in fp32. Empirical. */
  fp32DepthBeforeSensitiveOps: 3,
  /**
   * The number of input sets that are run to find which If branches are taken. Empirical. More find rarer branches,
   * which otherwise compute in fp32, and take more memory.
   */
  branchDiscoveryCalls: 32,
} as const;
