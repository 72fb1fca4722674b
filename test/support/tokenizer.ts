const special = (name) => ({ SpecialToken: { id: name, type_id: 0 } });

/** The text of a tokenizer.json for a WordPiece vocabulary of seven tokens. */
export const TOKENIZER = JSON.stringify({
  added_tokens: [],
  normalizer: { type: 'Lowercase' },
  pre_tokenizer: { type: 'Whitespace' },
  post_processor: {
    type: 'TemplateProcessing',
    single: [special('[CLS]'), { Sequence: { id: 'A', type_id: 0 } }, special('[SEP]')],
    pair: [],
    special_tokens: {},
  },
  decoder: null,
  padding: { pad_id: 6 },
  model: {
    type: 'WordPiece',
    unk_token: '[UNK]',
    continuing_subword_prefix: '##',
    vocab: { '[UNK]': 0, '[CLS]': 1, '[SEP]': 2, red: 3, bag: 4, '##s': 5, '[PAD]': 6 },
  },
});
