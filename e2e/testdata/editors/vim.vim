" Driver for vim -es; editors_test.go describes the exchange.
set swapfile updatecount=1 writebackup backupskip= directory=. backupdir=.

let s:warning = ''
autocmd FileChangedShell * let s:warning = 'changed on disk: ' . v:fcs_reason

function Say(line)
  call writefile([a:line], '/dev/stdout', 'aS')
endfunction

function Open(file)
  execute 'edit ' . a:file
  call Say(filereadable(swapname('%')) ? 'READY' : 'no swap file')
endfunction

function Save(addition)
  checktime %
  " Over quota the swap file fails first; what matters is the write.
  silent! call append('$', readfile(a:addition))
  try
    if empty(s:warning)
      write
      checktime %
    endif
    call Say('RESULT ' . s:warning)
  catch
    call Say('RESULT ' . v:exception)
  endtry
endfunction
