/** Empirical defaults of the graph simplifications. Changing one changes the written model. */

/** Limits of constant folding (`fold-constants.ts`). */
export const CONSTANT_FOLDING_DEFAULTS = {
  /**
   * The most elements in a folded tensor that is larger than its inputs, as after an Expand or a Tile. Empirical: a
   * higher limit removes more nodes, but enlarges the file.
   */
  maxGrownElements: 4096,
  /**
   * The most rounds of shape inference followed by evaluation. Another round is needed only where a size passes through
   * an operator that shape inference does not follow. Empirical: it trades folding time against leftover shape
   * arithmetic.
   */
  maxRounds: 16,
} as const;
