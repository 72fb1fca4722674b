/** Empirical defaults of the graph simplifications. Changing one changes the written model. */

/** Limits of constant folding (`fold-constants.ts`). */
export const CONSTANT_FOLDING_DEFAULTS = {
  /**
   * A node whose result is larger than its inputs, such as an Expand or a Tile, is folded only if the result has at
   * most this many elements. Empirical: a higher limit removes more nodes, but enlarges the file.
   */
  maxGrownElements: 4096,
  /**
   * Folding stops after this many rounds, each of which infers shapes and then evaluates the constant nodes. A further
   * round helps only where a shape is computed by an operator that shape inference cannot evaluate. Empirical: a lower
   * limit saves time, but may leave shape arithmetic in the graph.
   */
  maxRounds: 16,
} as const;
