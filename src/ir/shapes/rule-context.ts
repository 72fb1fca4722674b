import { allNumbers, divideDims, normalizeAxis, productOfDims } from '../graph/dims.js';
import type { Dim, Node } from '../graph/node.js';
import type { ElementType } from '../graph/tensor.js';

/** Null where nothing is known. */
export type InferredDim = Dim | null;

/** What is proven about one tensor. */
export interface TensorFacts {
  dims?: readonly InferredDim[];
  type?: ElementType;
  /** The elements of a scalar or a short vector, such as a shape that the graph computes. */
  contents?: readonly InferredDim[];
}

/** The facts of a node's results. One `Facts` serves them all, and a missing `type` is the first input's. */
export type ShapeRule = (call: RuleContext) => TensorFacts | TensorFacts[] | undefined;

/** Longer vectors are data, not shapes. */
export const MAX_TRACKED_ELEMENTS = 32;

/** Names sizes that are computed from others, so that the same computation always gives the same symbol. */
export class SymbolTable {
  readonly #names = new Map<string, string>();
  readonly #members = new Map<InferredDim, string[]>();

  symbolFor(operation: string, ...operands: InferredDim[]): InferredDim {
    if (operands.includes(null)) return null;
    const key = `${operation} ${operands.join(' ')}`;
    const name = this.#names.get(key) ?? `s${this.#names.size}`;
    this.#names.set(key, name);
    return name;
  }

  fresh(): Dim {
    const name = `s${this.#names.size}`;
    this.#names.set(name, name);
    return name;
  }

  add(a: InferredDim, b: InferredDim): InferredDim {
    if (typeof a === 'number' && typeof b === 'number') return a + b;
    if (a === 0 || b === 0) return a === 0 ? b : a;
    return a === b ? multiplyDims([2, a]) : this.symbolFor('+', ...[a, b].sort());
  }

  /** Rounds toward zero, as the runtime does. */
  divide(a: InferredDim, b: InferredDim): InferredDim {
    if (a === null || b === null || b === 0) return null;
    if (typeof a === 'number' && typeof b === 'number') return Math.trunc(a / b);
    return divideDims(a, b) ?? this.symbolFor('/', a, b);
  }

  /** A symbol beside a number other than 1 is either 1 or that number, or the model fails. */
  broadcast(a: InferredDim, b: InferredDim): InferredDim {
    if (a === 1 || a === b) return b;
    if (b === 1 || typeof a === 'number') return a;
    if (typeof b === 'number') return b;
    if (a === null || b === null) return null;
    // Meeting a size again changes nothing, so each layer of a transformer does not get symbols of its own.
    const members = [...new Set([a, b].flatMap((size) => this.#members.get(size) ?? size))].sort();
    const joined = this.symbolFor('broadcast', ...members);
    this.#members.set(joined, members);
    return joined;
  }
}

export function multiplyDims(sizes: readonly InferredDim[]): InferredDim {
  return sizes.every((size) => size !== null) ? productOfDims(sizes) : null;
}

export function unknownDims(rank: InferredDim | undefined): InferredDim[] | undefined {
  return typeof rank === 'number' && rank >= 0 && rank <= MAX_TRACKED_ELEMENTS
    ? new Array<InferredDim>(rank).fill(null)
    : undefined;
}

/** One node, with what is known of its inputs. */
export class RuleContext {
  constructor(
    readonly node: Node,
    readonly inputs: readonly TensorFacts[],
    readonly symbols: SymbolTable,
  ) {}

  dims(index = 0): readonly InferredDim[] | undefined {
    return this.inputs[index]?.dims;
  }

  contents(index = 0): readonly InferredDim[] | undefined {
    return this.inputs[index]?.contents;
  }

  /** A vector's elements, with null for each that is unknown. */
  elements(index: number): readonly InferredDim[] | undefined {
    return this.contents(index) ?? unknownDims(this.dims(index)?.[0]);
  }

  numbers(index: number): readonly number[] | undefined {
    const contents = this.contents(index);
    return allNumbers(contents) ? contents : undefined;
  }

  /** From the attribute or the input, whichever this opset has. Empty if there is neither. */
  axes(index: number, rank: number): number[] | undefined {
    const given = this.node.ints('axes') ?? (this.node.inputs[index] ? this.numbers(index) : []);
    return given?.map((axis) => normalizeAxis(axis, rank));
  }

  axis(fallback: number): number {
    return normalizeAxis(this.node.number('axis', fallback), this.dims()?.length ?? 0);
  }

  broadcast(all: readonly (readonly InferredDim[] | undefined)[]): InferredDim[] | undefined {
    if (!all.every((dims) => dims !== undefined)) return undefined;
    const rank = all.reduce((most, { length }) => Math.max(most, length), 0);
    return Array.from({ length: rank }, (_, axis) =>
      all.reduce<InferredDim>((size, dims) => {
        const at = axis - rank + dims.length;
        return at < 0 ? size : this.symbols.broadcast(size, dims[at]);
      }, 1),
    );
  }
}

/** The same rule for each of these operators. */
export function shareRule(operators: string, rule: ShapeRule): Record<string, ShapeRule> {
  const names = operators.trim().split(/\s+/);
  return Object.fromEntries(names.map((operator) => [operator, rule]));
}
