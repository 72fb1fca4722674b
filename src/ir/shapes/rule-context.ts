/**
 * The building blocks of symbolic shape inference. Each operator has a `ShapeRule`, which gets a `RuleContext` with
 * what is known about a node's inputs, and returns what follows for its outputs.
 *
 * A size is a number if it is static, and a string *symbol* if it varies with the model's input. Two equal symbols are
 * proven to be the same size.
 */

import { allNumbers, divideDims, normalizeAxis, productOfDims } from '../graph/dims.js';
import type { Dim, Node } from '../graph/node.js';
import type { ElementType } from '../graph/tensor.js';

/** A static size, a symbol, or null if nothing is known. */
export type InferredDim = Dim | null;

/** What is proven about one tensor. A missing field is unknown. */
export interface TensorFacts {
  dims?: readonly InferredDim[];
  type?: ElementType;
  /** The elements of a scalar or a short vector, such as a shape that the graph computes. */
  contents?: readonly InferredDim[];
}

/**
 * Infers the facts of a node's outputs: an array with an entry per output, or a single object for all of them. If
 * `type` is left out, it is that of the first input.
 */
export type ShapeRule = (context: RuleContext) => TensorFacts | TensorFacts[] | undefined;

/** The longest vector whose elements are tracked. Longer vectors are data, not shapes. */
export const MAX_TRACKED_ELEMENTS = 32;
/** The highest rank that `unknownDims` accepts. A shape is a vector with one element per axis. */
const MAX_TRACKED_RANK = MAX_TRACKED_ELEMENTS;

/**
 * Does arithmetic on symbolic sizes. The same computation always gives the same symbol, so equal sizes can be
 * recognized.
 */
export class SymbolTable {
  readonly #symbolByExpression = new Map<string, string>();
  /** For each symbol that results from broadcasting, the original symbols that were broadcast together. */
  readonly #broadcastSources = new Map<InferredDim, string[]>();

  /** Returns the symbol for the result of an operation that cannot be simplified, or null if an operand is unknown. */
  symbolFor(operation: string, ...operands: InferredDim[]): InferredDim {
    if (operands.includes(null)) return null;
    const expression = `${operation} ${operands.join(' ')}`;
    const symbol = this.#symbolByExpression.get(expression) ?? `s${this.#symbolByExpression.size}`;
    this.#symbolByExpression.set(expression, symbol);
    return symbol;
  }

  /** Returns a new symbol that equals no other. */
  createSymbol(): Dim {
    const symbol = `s${this.#symbolByExpression.size}`;
    this.#symbolByExpression.set(symbol, symbol);
    return symbol;
  }

  add(a: InferredDim, b: InferredDim): InferredDim {
    if (typeof a === 'number' && typeof b === 'number') return a + b;
    if (a === 0) return b;
    if (b === 0) return a;
    if (a === b) return multiplyDims([2, a]);
    // Sorting the operands gives a + b and b + a the same symbol.
    return this.symbolFor('+', ...[a, b].sort());
  }

  /** Returns a / b, rounded toward zero as the runtime's integer division does. */
  divide(a: InferredDim, b: InferredDim): InferredDim {
    if (a === null || b === null || b === 0) return null;
    if (typeof a === 'number' && typeof b === 'number') return Math.trunc(a / b);
    return divideDims(a, b) ?? this.symbolFor('/', a, b);
  }

  /**
   * Returns the size that two sizes broadcast to. Broadcasting a symbol against a number other than 1 gives that
   * number, since broadcasting would fail unless the symbol were 1 or that number.
   */
  broadcast(a: InferredDim, b: InferredDim): InferredDim {
    if (a === 1 || a === b) return b;
    if (b === 1 || typeof a === 'number') return a;
    if (typeof b === 'number') return b;
    if (a === null || b === null) return null;
    // The symbol depends only on the set of original sizes, so all layers of a transformer get the same one.
    const sources = [...new Set([a, b].flatMap((size) => this.#broadcastSources.get(size) ?? size))].sort();
    const symbol = this.symbolFor('broadcast', ...sources);
    this.#broadcastSources.set(symbol, sources);
    return symbol;
  }
}

/** Returns the product of static and symbolic sizes, or null if any is unknown. */
export function multiplyDims(sizes: readonly InferredDim[]): InferredDim {
  return sizes.every((size) => size !== null) ? productOfDims(sizes) : null;
}

/** Returns `rank` unknown sizes, or undefined if `rank` is not a number up to `MAX_TRACKED_RANK`. */
export function unknownDims(rank: InferredDim | undefined): InferredDim[] | undefined {
  const isTrackable = typeof rank === 'number' && rank >= 0 && rank <= MAX_TRACKED_RANK;
  return isTrackable ? new Array<InferredDim>(rank).fill(null) : undefined;
}

/** The argument of a shape rule: one node, and what is known about its inputs. Each `index` selects an input. */
export class RuleContext {
  constructor(
    readonly node: Node,
    readonly inputs: readonly TensorFacts[],
    readonly symbols: SymbolTable,
  ) {}

  /** Returns an input's dims, if its rank is known. */
  dims(index = 0): readonly InferredDim[] | undefined {
    return this.inputs[index]?.dims;
  }

  /** Returns an input's elements, if they are tracked. */
  contents(index = 0): readonly InferredDim[] | undefined {
    return this.inputs[index]?.contents;
  }

  /** Returns a vector input's elements, or a null for each if only its length is known. */
  contentsOrUnknowns(index: number): readonly InferredDim[] | undefined {
    return this.contents(index) ?? unknownDims(this.dims(index)?.[0]);
  }

  /** Returns an input's elements, if all of them are known numbers. */
  numbers(index: number): readonly number[] | undefined {
    const contents = this.contents(index);
    return allNumbers(contents) ? contents : undefined;
  }

  /**
   * Returns the node's axes as non-negative indices, from the `axes` attribute or from an input, depending on the
   * opset. The result is empty if the node has neither, and undefined if the input's values are unknown.
   */
  axes(index: number, rank: number): number[] | undefined {
    const listedAxes = this.node.ints('axes') ?? (this.node.inputs[index] ? this.numbers(index) : []);
    return listedAxes?.map((axis) => normalizeAxis(axis, rank));
  }

  /** Returns the `axis` attribute as a non-negative index into the first input's dims. */
  axis(defaultAxis: number): number {
    return normalizeAxis(this.node.number('axis', defaultAxis), this.dims()?.length ?? 0);
  }

  /** Returns the result of NumPy-style broadcasting of these shapes, or undefined if any rank is unknown. */
  broadcast(shapes: readonly (readonly InferredDim[] | undefined)[]): InferredDim[] | undefined {
    if (!shapes.every((dims) => dims !== undefined)) return undefined;
    const rank = shapes.reduce((maxRank, { length }) => Math.max(maxRank, length), 0);
    return Array.from({ length: rank }, (_, axis) =>
      shapes.reduce<InferredDim>((size, dims) => {
        const alignedAxis = axis - rank + dims.length;
        return alignedAxis < 0 ? size : this.symbols.broadcast(size, dims[alignedAxis]);
      }, 1),
    );
  }
}

/** Returns a rule table that gives one rule to each operator in a whitespace-separated list. */
export function assignRuleToOperators(operators: string, rule: ShapeRule): Record<string, ShapeRule> {
  const names = operators.trim().split(/\s+/);
  return Object.fromEntries(names.map((operator) => [operator, rule]));
}
