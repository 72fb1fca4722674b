/**
 * The `words` task: speech recognition. Agreement is one minus the word error rate (WER) of the candidate's transcript, with
 * the transcript of the reference (FP32) as the ground truth.
 *
 * The *candidate* is the model under test, and an *example* is one input. A *head* is a place in the outputs that holds
 * predictions, and its *layout* says how to decode them.
 */

import { distance as levenshteinDistance } from 'fastest-levenshtein';
import { sum } from '../../../common/math.js';
import { isFloatInput } from '../../../data/audio/audio-input.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { argmax } from '../columns.js';
import { matchEachOutput, type OutputTensor, type Task, type TaskContext } from '../task.js';
import { type CtcLayout, decodeCtc, findCtcLayout } from './ctc.js';

/** A CTC layout with the text of each class. */
type CtcDecoding = CtcLayout & { classTexts: string[] };

export interface TranscriptLayout {
  output: string;
  /** How to decode the output. Absent if it is already decoded, with one integer id for each word. */
  ctc?: CtcDecoding;
}

/** A word, as text or as an id. */
type Word = string | number;

/** Whitespace, wav2vec2's word delimiter "|", and SentencePiece's word prefix "▁". */
const WORD_SEPARATORS = /[|▁\s]+/;
const PUNCTUATION_EXCEPT_BAR = /(?!\|)\p{P}/gu;
/** One character of a script that is written without spaces. */
const UNSPACED_CHARACTER = /[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}\p{sc=Thai}]/gu;

/** Splits a text into words for the WER, ignoring case and punctuation. In scripts without spaces, each character is a word. */
export function splitIntoWords(text: string): string[] {
  const normalized = text.toLowerCase().replace(PUNCTUATION_EXCEPT_BAR, '');
  const spaced = normalized.replace(UNSPACED_CHARACTER, ' $& ');
  return spaced.split(WORD_SEPARATORS).filter(Boolean);
}

/** Returns the text of each class. Without a vocabulary, the most frequent class is the space and the others get placeholders. */
function findClassTexts({ examples, metadata }: TaskContext, name: string, ctc: CtcLayout): string[] {
  if (metadata.vocabulary) return metadata.vocabulary;
  const counts = new Float32Array(examples[0][name].dims.at(ctc.axis) ?? 0);
  for (const example of examples) for (const label of decodeCtc(example[name], ctc)) counts[label]++;
  const spaceLabel = argmax(counts);
  return Array.from(counts, (_, label) => (label === spaceLabel ? ' ' : `<${label}>`));
}

function decodeTranscript(tensor: OutputTensor, ctc: CtcDecoding): string {
  return decodeCtc(tensor, ctc)
    .map((label) => ctc.classTexts[label] ?? `<${label}>`)
    .join('');
}

/** Returns the word-level edit distance. The library compares strings, so each distinct word is encoded as one character. */
function countWordEdits(reference: readonly Word[], candidate: readonly Word[]): number {
  const distinctWords = [...new Set([...reference, ...candidate])];
  const encode = (words: readonly Word[]): string =>
    words.map((word) => String.fromCharCode(distinctWords.indexOf(word))).join('');
  return levenshteinDistance(encode(reference), encode(candidate));
}

/** Returns whether the first input is a float tensor of rank 2, as a batch of waveforms is. */
const takesWaveform = ({ inputs: [input] }: Graph): boolean =>
  input !== undefined && isFloatInput(input) && input.declared?.dims?.length === 2;

export const wordsTask: Task<TranscriptLayout> = {
  findHeads: matchEachOutput('transcript', (context, name, { isInteger }) => {
    // Integers are word ids, which need no decoding. They are accepted only if the task is not merely guessed
    // (`isTaskKnown`).
    if (isInteger) return context.isTaskKnown ? {} : undefined;
    const ctc = context.isTaskKnown || takesWaveform(context.graph) ? findCtcLayout(context, name) : undefined;
    return ctc && { ctc: { ...ctc, classTexts: findClassTexts(context, name, ctc) } };
  }),
  createEvaluator: ({ output, ctc }) => ({
    evaluate(reference, candidate) {
      const decodeWords = (tensor: OutputTensor): Word[] =>
        ctc ? splitIntoWords(decodeTranscript(tensor, ctc)) : [...tensor.values];
      const referenceWords = decodeWords(reference[output]);
      const editCount = countWordEdits(referenceWords, decodeWords(candidate[output]));
      return { agreedCount: referenceWords.length - editCount, comparedCount: referenceWords.length };
    },
    // Insertions can push the WER above 100%, so the agreement is clamped at zero. An empty object keeps the default
    // agreement, which is the total `agreedCount` as a percentage of the total `comparedCount`.
    aggregate: (results) => (sum(results.map(({ agreedCount }) => agreedCount)) < 0 ? { agreement: 0 } : {}),
    visualize: (example) =>
      ctc ? { text: decodeTranscript(example[output], ctc).split(WORD_SEPARATORS).join(' ') } : {},
  }),
};
