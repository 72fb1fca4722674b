import { distance } from 'fastest-levenshtein';
import { sum } from '../../../common/math.js';
import { isFloatInput } from '../../../data/audio/audio-input.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { argmax } from '../columns.js';
import { matchEachOutput, type OutputTensor, type Task, type TaskContext } from '../task.js';
import { type CtcLayout, decodeCtc, findCtcLayout } from './ctc.js';

export interface TranscriptLayout {
  output: string;
  /** Absent where the output is the words themselves, as one number each. */
  ctc?: CtcLayout & { spellings: string[] };
}

/** wav2vec2 has a bar between its words, and SentencePiece a low block before each. */
const SPACES = /[|▁\s]+/;

/** As a word error rate counts them: without case and punctuation. Scripts that have no spaces count by character. */
export function splitIntoWords(text: string): string[] {
  const plain = text.toLowerCase().replace(/(?!\|)\p{P}/gu, '');
  const spaced = plain.replace(/[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}\p{sc=Thai}]/gu, ' $& ');
  return spaced.split(SPACES).filter(Boolean);
}

/** Without a vocabulary, the most frequent label is taken for the space, as it is in any alphabet. */
function spellingsOf({ examples, facts }: TaskContext, name: string, ctc: CtcLayout): string[] {
  if (facts.vocabulary) return facts.vocabulary;
  const counts = new Float32Array(examples[0][name].dims.at(ctc.axis) ?? 0);
  for (const example of examples) for (const label of decodeCtc(example[name], ctc)) counts[label]++;
  const space = argmax(counts);
  return Array.from(counts, (_, label) => (label === space ? ' ' : `<${label}>`));
}

function textOf(output: OutputTensor, { spellings, ...ctc }: NonNullable<TranscriptLayout['ctc']>): string {
  return decodeCtc(output, ctc)
    .map((label) => spellings[label] ?? `<${label}>`)
    .join('');
}

/** The library compares strings, so each word becomes one character. */
function editsBetween(want: readonly (string | number)[], got: readonly (string | number)[]): number {
  const known = [...new Set([...want, ...got])];
  const spelled = (words: typeof want): string =>
    words.map((word) => String.fromCharCode(known.indexOf(word))).join('');
  return distance(spelled(want), spelled(got));
}

const takesWave = ({ inputs: [first] }: Graph): boolean =>
  first !== undefined && isFloatInput(first) && first.declared?.dims?.length === 2;

/** A transcript: one minus the word error rate against FP32's own. */
export const wordsTask: Task<TranscriptLayout> = {
  findHeads: matchEachOutput('transcript', (clues, name, { integer }) => {
    if (integer) return clues.hasEvidence && {};
    const ctc = clues.hasEvidence || takesWave(clues.graph) ? findCtcLayout(clues, name) : undefined;
    return ctc && { ctc: { ...ctc, spellings: spellingsOf(clues, name, ctc) } };
  }),
  createEvaluator: ({ output, ctc }) => ({
    evaluate(want, got) {
      const [ours, theirs] = [want[output], got[output]].map((own) =>
        ctc ? splitIntoWords(textOf(own, ctc)) : [...own.values],
      );
      return { agreed: ours.length - editsBetween(ours, theirs), compared: ours.length };
    },
    aggregate(verdicts) {
      const agreed = sum(verdicts.map((verdict) => verdict.agreed));
      // There can be more errors than words.
      return agreed < 0 ? { agreement: 0 } : {};
    },
    visualize: (example) => (ctc ? { text: textOf(example[output], ctc).split(SPACES).join(' ') } : {}),
  }),
};
