/** The empirical constants of text generation. Changing one can change the written model. */

/** The calibration of an encoder-decoder model, whose decoder only sees the tokens that it generates. */
export const DECODER_CALIBRATION = {
  /**
   * The total number of decoder tokens after which further samples are skipped. GPTQ needs several tokens for each
   * input channel of a layer. Empirical. More tokens give a better Hessian, and each costs one decode step.
   */
  maxTotalTokens: 4096,
  /** The most tokens to generate from one text prompt. Empirical. A lower value spreads the total over more prompts. */
  tokensPerPrompt: 32,
};

/** The sensitivity analysis of a text generator's weight matrices. See part-sensitivity.ts. */
export const GENERATOR_SENSITIVITY = {
  /** The number of samples to analyze. Empirical. More samples give steadier estimates, and each costs a backward pass. */
  samples: 8,
  /** The most decoder tokens of one sample. Empirical. More tokens give steadier estimates, and need more memory. */
  maxTokens: 96,
};

/** The comparison of a quantized generator's next-token predictions with FP32's. */
export const GENERATOR_EVALUATION = {
  /** The number of tokens to generate after each text prompt. Empirical. More tokens test the KV cache better, and take longer. */
  newTokens: 12,
  /**
   * The number of positions at the end of a prompt whose logits are compared. Empirical. More positions add
   * predictions, and each keeps a whole row of logits in memory.
   */
  maxPromptPositions: 256,
  /**
   * The number of standard errors by which the decode steps must agree less than all positions do, to be reported by
   * themselves. Empirical. A lower value finds smaller faults in the decode steps, and raises more false alarms.
   */
  decodeFaultStandardErrors: 3,
};
