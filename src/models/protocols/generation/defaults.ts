/** The empirical constants of text generation. Changing one can change the written model. */

/**
 * The calibration of an encoder-decoder model. The samples are the encoder's inputs, so the decoder is calibrated on
 * the tokens that the model generates from them.
 */
export const DECODER_CALIBRATION = {
  /**
   * The total number of decoder tokens after which further samples are skipped. GPTQ needs several tokens for each
   * input channel of a layer. Empirical. More tokens give a better Hessian, and each costs one decode step.
   */
  maxTotalTokens: 4096,
  /**
   * The most tokens to generate from one text prompt. Empirical. A lower value spreads `maxTotalTokens` over more
   * prompts.
   */
  tokensPerPrompt: 32,
};

/**
 * The sensitivity analysis, which measures by backpropagation how much an error in each weight matrix changes the next
 * token's distribution. See part-sensitivity.ts.
 */
export const GENERATOR_SENSITIVITY = {
  /** The number of samples to analyze. Empirical. More samples give steadier estimates, and each costs a backward pass. */
  sampleCount: 8,
  /**
   * The number of tokens to which each sample's decoder input is truncated. Empirical. More tokens give steadier
   * estimates, and need more memory.
   */
  maxTokens: 96,
};

/** The comparison of a quantized generator's next-token predictions with FP32's. */
export const GENERATOR_EVALUATION = {
  /** The number of tokens to generate after each text prompt. Empirical. More tokens test the KV cache better, and take longer. */
  newTokens: 12,
  /**
   * The largest number of positions at the end of a prompt whose logits are compared. Empirical. More positions add
   * predictions, and each keeps one logit per vocabulary entry in memory.
   */
  maxPromptPositions: 256,
  /**
   * The reported agreement with FP32 normally covers all positions, most of which belong to the prompt. If the
   * agreement in the decode steps alone is lower than the overall agreement by more than this many standard errors, the
   * decode steps' agreement is reported instead. Empirical. A lower value finds smaller faults in the decode steps, and
   * raises more false alarms.
   */
  decodeFaultStandardErrors: 3,
};
